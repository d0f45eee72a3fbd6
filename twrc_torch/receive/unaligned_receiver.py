"""The receiver for terminals that share no clock. The chain takes the SOMAP's place in its loop."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from twrc_torch._allowed import check_rules, check_terminals
from twrc_torch._checks import (
    as_noise_density,
    check_finite,
    check_output,
    check_tensor,
    has_values,
    is_tracked,
    name_of,
)
from twrc_torch._torch_internals import tree_map_only
from twrc_torch.algorithms.bicm_id import State, by_bit, by_symbol
from twrc_torch.algorithms.limits import CHAIN_PERIOD, LLR_LIMIT
from twrc_torch.algorithms.messages import saturate
from twrc_torch.algorithms.propagation import Chained, oscillator
from twrc_torch.algorithms.waveforms import phasor
from twrc_torch.channel.continuous import energy_of
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.model import SignalModel
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.kernels import chain_ops, stand_ins
from twrc_torch.protocols import Arrivals, DecoderLike, Observation
from twrc_torch.receive import stopping
from twrc_torch.receive.likelihoods import likelihood_for
from twrc_torch.receive.loop import IterativeLoop, LoopSettings, Request
from twrc_torch.receive.pieces import PieceLikelihood, call_for_pieces
from twrc_torch.receive.receivers import Receiver, RelayReceiver
from twrc_torch.receive.stopping import Observed, Outputs, select_frames
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.transmitter import Transmitter, TransmitterPair, as_one, transmitters_in

_NEAR = 0.2  # of a symbol and of a tone spacing; within both, the XOR receiver gets a try
_ALIKE, _ALIKE_IF_SLOW = 0.07, 0.025  # within which the two messages may come out swapped
_STEPS_ALONE = 4  # of the chain, where no decoder answers it
_FIRST_NOISE = 0.05  # of the weaker energy. Gains that are followed with less may change places
_NO_POWER = 1e-30
_MOST_KEPT = 1 - 1e-5  # of a gain, from one symbol to the next; float32 could not tell more from 1


class ChainLoop(IterativeLoop):
    """The loop around the chain.

    The `observation` of its evidence is a `Chained`, and how far apart the terminals are: the
    larger of their delay and their offset. While it iterates, it keeps only the first.

    Where the terminals are nearly aligned, the receiver `aligned` decodes the XOR of any frame that
    the chain fails on or may have mixed up. Its result stands unless only the chain has converged.
    """

    aligned: RelayReceiver
    has_stock_somap = False

    def stepped(self, seen: Chained, v: Tensor, last: Any, steps: int) -> Any:
        """The result of `chain_step`, so many steps after the `last` result or after None."""
        nothing = v.new_zeros(v.shape[:-1])
        last = last or (None, nothing + 0j, nothing, seen.first_doubt)
        for _ in range(steps):
            last = stand_ins.chain_step(self.backend, seen, v, *last[1:])
        return last

    def demap(self, evidence: Any, v: Tensor, state: Any, at: int) -> tuple[Tensor, State]:
        v = saturate(by_symbol(v, self.codewords, self.bits)).unflatten(2, (self.codewords, -1))
        steps = 1 if self._iterates else _STEPS_ALONE
        if at % CHAIN_PERIOD == 0:
            state = self.stepped(evidence.observation, v.squeeze(-1), state, steps)
        z = stand_ins.somap(self.backend, state[0], v, LLR_LIMIT).flatten(2, 3)
        return by_bit(z, self.codewords, self.positions.shape[-1]), state

    @property
    def _iterates(self) -> bool:
        return self.feedback and self.iterations > 1

    def _outputs(self, evidence: Any, request: Request) -> Outputs:
        seen = evidence.observation[0]
        flat, twins = stand_ins.flattened(seen), stand_ins.twins_of(self.decoders, self.k)
        has_kernel = twins and twins[0].kernel in ("turbo_log_map", "ldpc") and not self.weights
        if has_kernel and self._iterates and stand_ins.kernels_for(self.backend, *flat[0]):
            kernel = functools.partial(chain_ops.receive, *flat)
            if fused := self.in_one_kernel(evidence.table, self.iterations, request, kernel):
                return fused
        return self.step_by_step(Observed(seen, evidence.table), request)

    def outputs(self, evidence: Any, request: Request) -> Outputs:
        own, (seen, apart) = super().outputs(evidence, request), evidence.observation
        least = 0 if seen.gains is not None else _ALIKE if seen.motion is None else _ALIKE_IF_SLOW
        is_near = (apart < _NEAR) & (~own.converged | (apart <= least))
        near = torch.arange(len(apart), device=apart.device)
        near = near if stopping.has_fixed_shapes(apart) else near[is_near]
        if not hasattr(self, "aligned") or not len(near):
            return own
        seen, request, ours = select_frames((seen, request, own), near)
        other = self.aligned.loop.outputs(self._filtered(seen), request)
        wins = is_near[near] & (other.converged | ~ours.converged)
        pairs = zip(other[:-1], ours, strict=False)
        chosen = (
            x.where(wins.view(-1, *[1] * (x.dim() - 1)), kept) if x.numel() else x
            for x, kept in pairs
        )
        mended = own.with_frames(near, Outputs(*chosen))
        are_told_apart = (apart >= least) & ((mended.llr > 0) == (own.llr > 0)).all(-1)
        messages = None if own.messages is None else own.messages * are_told_apart.view(-1, 1, 1)
        return mended._replace(messages=messages)

    def _filtered(self, seen: Chained) -> Any:
        """The XOR receiver's evidence, from the filters that are matched to the first terminal."""
        numbers = torch.arange(self.aligned.frame_shape[0], device=seen.starts.device)
        outputs, energies = (x[:, :, :, 0].sum(2) for x in seen.pieces[::2])
        rows, energies = (numbers + seen.starts[:, :1]).unsqueeze(-1), energies.mean(-1, True)
        y = outputs.take_along_dim(rows, 1)
        n0 = (1 / energies).expand(-1, outputs.shape[1], -1).take_along_dim(rows, 1)
        if seen.motion is not None:  # which turns with that terminal's carrier
            y = y * phasor(seen.motion[:, :1, 0, 0].angle() / -math.tau * numbers).unsqueeze(-1)
        return self.aligned.evidence(y * n0, n0.squeeze(-1), seen.gains)[0]


class UnalignedReceiver(Receiver):
    """The relay's receiver for two FSK terminals whose symbols and carriers do not line up.

    Call it with the samples y [..., rows, S], N0 and the `Arrivals`, as an unaligned
    `TwoSourceChannel` returns them. It returns a `DecodedPair`: both messages and their XOR. The
    LLRs are differentiable in y, N0, the delay, the offsets and the gains.

    Where the terminals are nearly aligned, it may find only the XOR. The messages' LLRs are then 0.

    Args:
        transmitter: what both terminals used, or a tuple of one for each. M is at most 16.
        csi: "none" takes each symbol's gain to be new, "blind" follows the gains through the
            frame, and "full" is told them.
        channel: gives the energies, and for "blind" the statistics of the fading and phase noise.
            With None the energies are 1, and the Doppler frequency is that of the `Arrivals`.
        likelihood: a `PieceLikelihood`, which may be trained, or any part that returns `Pieces`.
        terminals: with 1, only the first terminal sends, and it returns a `Decoded`.
        iterations, feedback, early_stop, max_log, min_sum, weights: as for `RelayReceiver`.
        code_decoder, backend: likewise.

    >>> import torch
    >>> from twrc_torch import Impairments, Transmitter, TwoSourceChannel, UnalignedReceiver
    >>> transmitter = Transmitter(order=4, k=100, n=200)
    >>> bits = torch.randint(2, (2, 100), generator=torch.Generator().manual_seed(0))
    >>> channel = TwoSourceChannel(4, impairments=Impairments(timing_offset=2.5), unaligned=True)
    >>> y, arrivals = channel(*transmitter(bits), n0=0.02, generator=0)
    >>> UnalignedReceiver(transmitter)(y, 0.02, arrivals).messages.equal(bits.byte())
    True
    """

    unaligned = True
    loop: ChainLoop

    def __init__(
        self,
        transmitter: Transmitter | Sequence[Transmitter],
        csi: str = "none",
        channel: TwoSourceChannel | None = None,
        *,
        likelihood: Any = None,
        terminals: int = 2,
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        min_sum: bool = False,
        weights: IterationWeights | None = None,
        code_decoder: DecoderLike | None = None,
        backend: str = "auto",
    ) -> None:
        first, *second = transmitters_in(as_one(transmitter))
        order, device = first.order, first.positions.device
        check_rules({"unaligned": True, "csi": csi, "order": order})
        is_told, channel = channel is not None, channel or TwoSourceChannel(order)
        if not isinstance(channel, TwoSourceChannel):
            raise TypeError(f"channel must be a TwoSourceChannel or None, got {name_of(channel)}")
        rules = LoopSettings(iterations, feedback, early_stop, max_log, min_sum, weights, backend)
        is_pair = check_terminals(terminals) == 2
        sender = TransmitterPair(first, *(second or [first])) if is_pair else first
        loop = ChainLoop(sender, "separate" if is_pair else "xor", None, code_decoder, rules)
        self.csi, self.terminals, known = csi, terminals, channel.signal_model
        if is_pair and not second:
            wandering = Impairments(phase_noise=known.impairments.phase_noise)
            model = SignalModel(energy=known.energy, fading=known.fading, impairments=wandering)
            aligned = TwoSourceChannel.of(model, order, backend) if is_told else None
            exact = likelihood_for(csi, model, backend, aligned)
            plain = rules._replace(weights=None)._asdict()
            plain["code_decoder"] = code_decoder
            loop.aligned = RelayReceiver(first, exact.to(device), **plain)
        likelihood = PieceLikelihood(order).to(device) if likelihood is None else likelihood
        super().__init__(sender, likelihood, loop)
        is_learned = channel.has_tracked_laws or is_tracked(known.energy)
        self.channel = channel if is_learned else copy.deepcopy(channel)

    def tones(self, y: Tensor, n0: float | Tensor, arrivals: Arrivals, prior: Any = 0.0) -> Tensor:
        """The extrinsic log-likelihoods [..., symbols, terminals, M] of each terminal's tones.

        `prior` holds a priori LLRs, and broadcasts to [frames, symbols, terminals, log2 M].
        """
        ((seen, _), like), batch = self.evidence(y, n0, arrivals)
        v = prior + like.new_zeros(len(like), self.frame_shape[0], self.terminals, self.loop.bits)
        tones = self.loop.stepped(seen, v, None, _STEPS_ALONE)[0]
        return tones.reshape(batch + tones.shape[1:])

    def table(self, y: Tensor, n0: float | Tensor, gains: Any = None) -> Tensor:
        first, *second = self.tones(y, n0, gains).unbind(-2)
        return first.unsqueeze(-1) + second[0].unsqueeze(-2) if second else first

    def evidence(self, y: Tensor, n0: float | Tensor, gains: Any = None) -> tuple[Any, torch.Size]:
        batch, given = self._checked(y, n0, gains)
        (y, _, told), (symbols, order), model = given, self.frame_shape, self.channel.laws
        pieces = call_for_pieces(self.likelihood, given, order)
        like, motion, zero = pieces.energies, None, told.delay.new_zeros(())
        energy = energy_of(self.channel) if told.energy is None else told.energy
        energy = energy[..., : self.terminals].to(like).expand(len(y), -1)
        snr = like[:, 0].sum(1).amax((1, 2)) * energy.amin(1)
        doppler = zero + (model.fading.doppler or 0) if model.fading.keeps_phase else told.doppler
        if self.csi == "blind" and doppler is not None:
            kept = _MOST_KEPT * (-(zero + model.impairments.phase_noise).square() / 2).exp()
            motion = kept * phasor(told.offsets[..., None, None]) * oscillator(doppler)
            motion = motion[:, : self.terminals].to(pieces.overlaps)
        power = torch.linalg.vector_norm(torch.view_as_real(y), dim=(2, 3)).square() + _NO_POWER
        seen = Chained(
            pieces,
            told.starts[:, : self.terminals].long(),
            energy.sqrt(),
            (power / power.mean(1, keepdim=True)).to(like),
            (snr * (0 if motion is None else _FIRST_NOISE)).clamp_min(1),
            motion,
            None if told.gains is None else told.gains.to(pieces.overlaps),
            y.shape[1] * y.shape[2],
            model.fading.block_length or symbols,
        )
        apart = torch.maximum(told.delay.abs(), told.offsets.diff().squeeze(-1).abs())
        return Observed((seen, apart), like.flatten(2)), batch

    def _checked(self, y: Tensor, n0: float | Tensor, told: Any) -> tuple[torch.Size, Observation]:
        """The axes that the frames came in, and the arguments with the frames on one axis."""
        check_tensor("y", y)
        if y.dim() < 2 or not y.is_complex() or not isinstance(told, Arrivals):
            raise ValueError(
                "an unaligned receiver takes complex samples [..., rows, S], N0 and Arrivals; got "
                f"{y.dtype} {list(y.shape)} and {name_of(told)}"
            )
        batch, rows, symbols = y.shape[:-2], y.shape[-2], self.frame_shape[0]
        sizes = (symbols, self.terminals), (2,), (2,), (rows, 2), (self.frame_shape[1],)
        given = zip(Arrivals._fields[2:], told[2:], sizes, strict=True)
        shapes = {"delay": (), "offsets": (2,)} | {
            name: size
            for name, x, size in given
            if (self.csi == "full" if name == "gains" else x is not None)
        }
        used = {name: getattr(told, name) for name in shapes}
        for name, x in used.items():
            check_output(f"the {name} of the Arrivals", x, (*batch, *shapes[name]), y.device)
            check_finite(f"the {name} of the Arrivals", x)
        delays = told.delay.detach().abs().flatten().tolist() if has_values(y) else []
        if (needed := symbols + math.ceil(max(delays, default=0))) > rows:
            raise ValueError(f"y must have at least {needed} rows at this delay, got {rows}")
        density = torch.atleast_1d(as_noise_density(n0, y.real, y.shape[:-1]))
        wide = {name: stopping.to_precision(x, torch.float64) for name, x in used.items()}
        flat = Observation(y.resolve_conj(), density.expand(*batch, -1), Arrivals(**wide))
        return batch, tree_map_only(Tensor, lambda x: x.unsqueeze(0).flatten(0, len(batch)), flat)
