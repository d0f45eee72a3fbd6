"""The relay's receiver and the terminal's: a likelihood, and then the loop."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from twrc_torch._allowed import DECODERS, check_choice, check_rules
from twrc_torch._checks import from_numpy, is_tracked, modules_in, name_of
from twrc_torch.algorithms.messages import bounded
from twrc_torch.channel.continuous import Continuous
from twrc_torch.channel.model import Modelled, SignalModel, has_signs
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.protocols import (
    DecoderLike,
    LikelihoodLike,
    Observation,
    SOMAPLike,
    TransmitterLike,
)
from twrc_torch.receive import boundary
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.receive.likelihoods import analytic_likelihood, likelihood_for
from twrc_torch.receive.loop import Decoded, IterativeLoop, LoopSettings
from twrc_torch.receive.soft_mapper import somap_for
from twrc_torch.receive.stopping import Evidence, Observed, check_frames_first, map_frames
from twrc_torch.receive.tones import ToneLikelihood
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.transmitter import Transmitter, as_one, transmitters_in

MAX_JOINT_ORDER, MAX_SEPARATE_ENTRIES = 32, 2**27  # the entries are those of a frame's tables


class Receiver(Modelled):
    """What the relay's and the terminal's receivers share."""

    def __init__(
        self, transmitter: TransmitterLike, likelihood: LikelihoodLike, loop: IterativeLoop
    ) -> None:
        super().__init__()
        boundary.check_likelihood(likelihood, self.terminals, transmitter.order, name_of(self))
        self.frame_shape = (transmitter.symbols, transmitter.order)
        self.likelihood, self.loop = likelihood, loop

    @property
    def has_analytic_likelihood(self) -> bool:
        """Whether a stock formula gives the table. A hook may change that at any time."""
        return boundary.is_formula(self.likelihood)

    @property
    def _table_shape(self) -> tuple[int, ...]:
        symbols, order = self.frame_shape
        return symbols, *[order] * self.terminals

    def forward(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None, *, history: bool = False
    ) -> Decoded:
        """Decodes complex y [..., symbols, D]; with `history`, keeps every iteration's LLRs.

        `n0` is a number or broadcasts to [..., symbols]. `gains` is needed only with CSI. With a
        likelihood of your own, y and the gains have whatever shape it takes.
        """
        evidence, batch = self.evidence(y, from_numpy(n0), gains)
        decoded = self.loop(evidence, history)
        return type(decoded)(*[x if x is None else x.reshape(batch + x.shape[1:]) for x in decoded])

    def table(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The likelihood's checked output: [..., symbols, M, M], or for one terminal [..., M]."""
        given = Observation(y, n0, gains)
        return bounded(boundary.call_likelihood(self.likelihood, given, self._table_shape))

    def evidence(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None
    ) -> tuple[Evidence, torch.Size]:
        """What the loop works on, with the frames on one axis; and the axes that they came in."""
        if not self.loop.has_stock_somap:
            return self._observed(y, n0, gains)
        given, loop, shape = Observation(y, n0, gains), self.loop, self._table_shape
        classes = boundary.call_for_classes(self.likelihood, given, shape, loop.kind, loop.backend)
        return classes.reshape(-1, *classes.shape[-2:]), classes.shape[:-2]

    def _observed(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None
    ) -> tuple[Observed, torch.Size]:
        """The evidence for a SOMAP that gets the observation as well as the table."""
        table = self.table(y, n0, gains)
        batch = table.shape[: -1 - self.terminals]
        if isinstance(n0, Tensor) and n0.dim():
            # Its last axis is that of y, which may hold more symbols than the table, as pilots.
            n0 = n0.to(table.device)
            n0 = n0.expand(*batch, n0.shape[-1] if n0.shape[-1] > 1 else self.frame_shape[0])
        observed = Observed(Observation(y, n0, gains), table)
        check_frames_first(f"for the somap {name_of(self.loop.somap)}, y", observed, batch)
        return map_frames(lambda x: x.reshape(-1, *x.shape[len(batch) :]), observed), batch


def _check_signal(transmitter: TransmitterLike, decoder: str) -> None:
    """Refuses a number of transmitters, or an order, that this decoder cannot take."""
    is_pair = len(transmitters_in(transmitter)) == 2
    if decoder == "separate" and not is_pair:
        raise ValueError(
            "decoder separate needs a tuple of two transmitters with different interleaver seeds, "
            "got one"
        )
    if decoder != "separate" and is_pair:
        raise ValueError(f"two transmitters need decoder separate, got {decoder}")
    order, symbols = transmitter.order, transmitter.symbols
    if decoder == "joint" and order > MAX_JOINT_ORDER:
        raise ValueError(f"joint decoding needs an order up to {MAX_JOINT_ORDER}, got {order}")
    if decoder == "separate" and symbols * order**2 > MAX_SEPARATE_ENTRIES:
        raise ValueError(
            f"separate decoding needs symbols × order² up to {MAX_SEPARATE_ENTRIES}, got "
            f"{symbols} symbols and order {order}"
        )


class RelayReceiver(Receiver):
    """The relay's receiver. It decodes the XOR of the two terminals' messages by BICM-ID.

    It computes a table of likelihoods once, and then iterates between the soft mapper (SOMAP) and
    the decoder. Call it with y [..., symbols, M] and N0, and with the gains if it has CSI. It
    returns a `Decoded`, whose LLRs [..., k] are differentiable in all three.

    Args:
        transmitter: what both terminals used; for decoder "separate", a tuple of one for each.
        likelihood: a `csi` name, for Rayleigh fading at unit energies ("blind" estimates
            the energies and the memory); or any `LikelihoodLike`.
        decoder: "xor" decodes the XOR codeword, as the paper does. "joint" decodes both
            codewords on the product trellis and takes the XOR last; it needs M ≤ 32. "separate"
            runs a decoder for each terminal, and returns both messages too.
        signature: the second terminal negates every other symbol. "blind" needs that for the joint
            and separate decoders. A likelihood module that has a signature implies it.
        iterations: the most that a frame gets.
        feedback: pass the decoder's beliefs back to the SOMAP. Without that it is plain BICM.
        early_stop: stop a frame once an LDPC code's checks hold, or else once every LLR has reached
            ±26; with k of 1024 or more, ±14.
        max_log: use max-log in the constituent decoders.
        min_sum: use min-sum in the checks of an LDPC code.
        weights: trainable scales for each iteration.
        code_decoder: replaces the turbo decoder; see `DecoderLike`.
            An encoder with a `step` is its own decoder.
        somap: replaces the soft mapper; see `SOMAPLike`.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import RelayReceiver, Transmitter, TwoSourceChannel
    >>> transmitter = Transmitter(order=4, k=100, n=200)
    >>> u1, u2 = torch.randint(2, (2, 100), generator=torch.Generator().manual_seed(0))
    >>> y, _ = TwoSourceChannel(4)(transmitter(u1), transmitter(u2), n0=0.001, generator=0)
    >>> bool((RelayReceiver(transmitter)(y, 0.001).bits == u1 ^ u2).all())
    True
    """

    def __init__(
        self,
        transmitter: Transmitter | Sequence[Transmitter],
        likelihood: str | LikelihoodLike = "none",
        *,
        decoder: str = "xor",
        signature: bool = False,
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        min_sum: bool = False,
        weights: IterationWeights | None = None,
        code_decoder: DecoderLike | None = None,
        somap: SOMAPLike | None = None,
        backend: str = "auto",
    ) -> None:
        check_choice("decoder", decoder, DECODERS)
        sender = as_one(transmitter)
        _check_signal(sender, decoder)
        if not callable(likelihood):
            named = likelihood_for(str(likelihood), SignalModel(signature=signature), backend)
            likelihood = cast(LikelihoodLike, named.to(sender.positions.device))
        model = SignalModel(signature=has_signs(likelihood) or signature)
        if model.signature is True:
            boundary.check_signs(likelihood, model)
        for blind in (x for x in modules_in(likelihood) if isinstance(x, BlindLikelihood)):
            sent = {"signature": blind.signature, "unaligned": False}
            check_rules({"csi": "blind", "decoder": decoder, **sent})
        refines = feedback and (decoder == "xor" or model.signature)
        rules = LoopSettings(iterations, feedback, early_stop, max_log, min_sum, weights, backend)
        somap = somap_for(likelihood, somap, refines, backend)
        loop = IterativeLoop(sender, decoder, somap, code_decoder, rules)
        if isinstance(loop.decoder, LDPCCode):
            check_rules({"code": "LDPC", "decoder": decoder})
        super().__init__(sender, likelihood, loop)
        self.assume(model)


class TerminalReceiver(Receiver):
    """Decodes one transmitter by BICM-ID: the receiver of a point-to-point link.

    It is called like `RelayReceiver`, and returns a `Decoded`. With CSI, the gains are
    [..., symbols, 1].

    Args:
        transmitter: the one that sent the frames.
        csi: what it knows of the gain, by name; or a likelihood that returns [..., symbols, M].
        energy, fading, rician_factor: describe the channel, for the name "none".
        iterations, feedback, early_stop, max_log, min_sum, weights: as for `RelayReceiver`.
        code_decoder, somap, backend: likewise.

    >>> import torch
    >>> from twrc_torch import TerminalReceiver, Transmitter, TwoSourceChannel
    >>> transmitter, bits = Transmitter(order=4, k=100, n=200), torch.arange(100) % 2
    >>> y, _ = TwoSourceChannel(4)(transmitter(bits), None, n0=0.01, generator=0)
    >>> bool((TerminalReceiver(transmitter)(y, 0.01).bits == bits).all())
    True
    """

    terminals = 1

    def __init__(
        self,
        transmitter: Transmitter,
        csi: str | LikelihoodLike = "none",
        *,
        energy: Continuous = 1.0,
        fading: str = "rayleigh",
        rician_factor: Continuous = 10.0,
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        min_sum: bool = False,
        weights: IterationWeights | None = None,
        code_decoder: DecoderLike | None = None,
        somap: SOMAPLike | None = None,
        backend: str = "auto",
    ) -> None:
        is_told = is_tracked((energy, rician_factor)) or (energy, fading) != (1.0, "rayleigh")
        if csi == "blind" and not is_told:
            csi = BlindLikelihood(terminals=1, backend=backend).to(transmitter.positions.device)
        elif not callable(csi):
            told: dict[str, Any] = {"rician_factor": rician_factor, "backend": backend}
            named = analytic_likelihood(str(csi), (energy, 0.0), fading, terminals=1, **told)
            csi = named.to(transmitter.positions.device)
        elif is_told or rician_factor != 10.0:
            raise ValueError("energy, fading and rician_factor cannot go with a likelihood module")
        rules = LoopSettings(iterations, feedback, early_stop, max_log, min_sum, weights, backend)
        somap = somap_for(csi, somap, feedback, backend)
        loop = IterativeLoop(transmitter, "xor", somap, code_decoder, rules)
        super().__init__(transmitter, csi, loop)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self.likelihood, ToneLikelihood):
            self.likelihood.terminals = 1  # the first release pickled it without
