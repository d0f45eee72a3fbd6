"""The BICM(-ID) loop that every receiver runs on its evidence."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import _register_namedtuple

from twrc_torch._allowed import MAX_ITERATIONS, check_integer
from twrc_torch._checks import is_vmapped
from twrc_torch._messages import saturate
from twrc_torch._parts import check_call, check_output, name_of, runs_as, unpacked
from twrc_torch.coding.sum_product import llr_of_xor
from twrc_torch.coding.turbo import TurboDecoder
from twrc_torch.demodulation.somap import SOMAP, demap
from twrc_torch.kernels import backends, bit_ops, loop_ops
from twrc_torch.kernels.limits import CERTAIN, LLR_LIMIT, WEIGHTS
from twrc_torch.modulation.pair import members_of
from twrc_torch.modulation.transmitter import check_loaded_positions
from twrc_torch.receivers.decoding import (
    checked_like,
    decode_once,
    decoder_for,
    has_converged,
    twin_of,
    twin_path,
)
from twrc_torch.receivers.evidence import Evidence, check_frames_first, metrics_of, select_frames
from twrc_torch.receivers.weights import IterationWeights


class Decoded(NamedTuple):
    """What a receiver returns. LLRs are log P(1)/P(0)."""

    llr: Tensor  # [..., k], after the last iteration
    iterations: Tensor  # [...], how many each frame used
    converged: Tensor  # [...], whether every |LLR| reached 14, or the code's own test held
    history: Tensor | None  # [..., iterations, k] if asked for; a stopped frame repeats its last

    @property
    def bits(self) -> Tensor:
        """Hard decisions [..., k], uint8."""
        return (self.llr > 0).to(torch.uint8)


class _PairFields(NamedTuple):
    llr: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor | None
    message_llr: Tensor  # [..., 2, k]


class DecodedPair(_PairFields, Decoded):  # type: ignore[misc]
    """What the separate decoder returns: the XOR as in `Decoded`, and a fifth field."""

    __slots__ = ()

    @property
    def messages(self) -> Tensor:
        """Hard decisions on both terminals' messages [..., 2, k], uint8."""
        return (self.message_llr > 0).to(torch.uint8)


for _result in (Decoded, DecodedPair):  # for torch.export.save
    _register_namedtuple(_result, serialized_type_name=f"twrc_torch.{_result.__name__}")


class _NoDecoder(nn.Module):
    def step(self, channel: Tensor, state: None) -> tuple[Tensor, Tensor, None]:
        return channel, torch.zeros_like(channel), None


class Iteration(NamedTuple):
    llr: Tensor  # of all frames, [frames, codewords · k]
    converged: Tensor  # of all frames
    active: Tensor  # the numbers of the frames that ran
    demapped: Tensor  # their messages from the demapper, each codeword's in transmitted order
    fed_back: Tensor  # and back to it


class IterativeLoop(nn.Module):
    """Iterates a demapper and the decoders.

    One decoder follows one codeword or, if `users` is 2, a pair. With a pair of transmitters each
    of the two codewords has its own, and a symbol holds the first's bits and then the second's.
    """

    positions: Tensor  # [n], or [2, n]
    codewords = 1

    def __init__(
        self,
        transmitter: Any,
        *,
        somap: nn.Module | None,
        decoder: nn.Module | None,
        users: int,
        iterations: int,
        feedback: bool,
        early_stop: bool,
        max_log: bool,
        weights: IterationWeights | None,
        backend: str,
    ) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.users, self.backend = users, backends.check_backend(backend)
        members = members_of(transmitter)
        coded = members[: 1 if members[0].encoder is members[-1].encoder else 2]
        chosen = [decoder_for(member, decoder, max_log, backend) for member in coded]
        chosen = [_NoDecoder() if x is None else x for x in chosen]
        if all(isinstance(x, _NoDecoder) for x in chosen):
            self.iterations = 1
        if weights is not None and not all(isinstance(x, TurboDecoder) for x in chosen):
            raise ValueError("iteration weights need the turbo decoder")
        if weights is not None and weights.iterations != self.iterations:
            raise ValueError(
                f"the weights are for {weights.iterations} iterations, got {iterations}"
            )
        self.decoder: Any = chosen[0]
        if chosen[-1] is not chosen[0]:
            self.second_decoder = chosen[-1]
        self.weights, self.codewords = weights, len(members)
        self.somap = SOMAP(backend=backend) if somap is None else somap
        check_call("somap", self.somap, "observation", "table", "prior", "iteration", "state")
        self.feedback, self.early_stop = feedback, early_stop
        self.k, self.bits = transmitter.k, transmitter.bits_per_symbol
        self.codeword_length = transmitter.codeword_length
        self.register_buffer("positions", transmitter.positions.clone())
        self.register_load_state_dict_post_hook(check_loaded_positions)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "somap"):  # pickled by the first release
            self.somap = SOMAP(backend=self.backend)

    @property
    def decoders(self) -> list[Any]:
        return [self.decoder, getattr(self, "second_decoder", self.decoder)][: self.codewords]

    @property
    def kind(self) -> str:
        """As the option `decoder` names it."""
        return "separate" if self.codewords == 2 else "joint" if self.users == 2 else "xor"

    @property
    def has_stock_parts(self) -> bool:
        """Whether the fused kernel can stand in for the demapper and the decoders."""
        twins = [twin_of(decoder, self.k) for decoder in self.decoders]
        first, last = twins[0], twins[-1]
        if first is None or last is None or not runs_as(self.somap, SOMAP):
            return False
        return (first.kernel, first.sizes) == (last.kernel, last.sizes)

    def forward(self, evidence: Evidence, history: bool = False, may_stop: bool = True) -> Decoded:
        """With `may_stop` off, every frame gets all iterations, whatever `early_stop` says."""
        if path := self._fused_path(evidence):
            record = "history" if history else "final"
            llr, past, _, used, converged = self._fused(path, evidence, record, may_stop)
        elif may_stop and self.early_stop and _has_fixed_shapes(metrics_of(evidence)):
            llr, past, used, converged = _as_if_stopped([*self.unrolled(evidence, may_stop=False)])
        else:
            llrs: list[Tensor] = []
            frames = []
            for step in self.unrolled(evidence, may_stop):
                llrs = [*llrs, step.llr] if history else [step.llr]
                frames.append(step.active)
            llr, converged, ran = step.llr, step.converged, torch.cat(frames)
            used = ran.new_zeros(len(llr)).index_add(0, ran, torch.ones_like(ran))
            llrs += llrs[-1:] * (self.iterations - len(llrs))
            past = torch.stack(llrs, dim=1) if history else llr
        if self.codewords == 1:
            return Decoded(llr, used, converged, past if history else None)
        both = llr.unflatten(-1, (2, self.k))
        xor, past = (llr_of_xor(*x.chunk(2, dim=-1)) for x in (llr, past))
        return DecodedPair(xor, used, converged, past if history else None, both)

    def bit_errors(self, evidence: Evidence, truth: Tensor) -> Tensor:
        """Wrong bits [frames, iterations]. `truth` is compared with finished outputs only."""
        check_output("the true bits", truth, (len(metrics_of(evidence)), self.k), None)
        if path := self._fused_path(evidence):
            decisions = self._fused(path, evidence, "decisions", may_stop=True)[2]
            return bit_ops.count_errors(decisions, truth.to(torch.uint8), path)
        counts = [
            (functools.reduce(torch.logical_xor, (step.llr > 0).split(self.k, dim=1)) != truth).sum(
                -1
            )
            for step in self.unrolled(evidence)
        ]
        return torch.stack(counts + counts[-1:] * (self.iterations - len(counts)), dim=1)

    def unrolled(self, evidence: Evidence, may_stop: bool = True) -> Iterator[Iteration]:
        metrics, stopping = metrics_of(evidence), self.early_stop and may_stop
        active = torch.arange(len(metrics), device=metrics.device)
        llr, converged = metrics.new_zeros(len(metrics), self.codewords * self.k), active < 0
        prior = metrics.new_zeros(len(metrics), self.positions.numel(), 2**self.users - 1)
        demapped, somap_state, decoder_state = prior, None, None
        for iteration, weights in enumerate(self.weights_by_iteration(metrics)):
            if self.feedback or iteration == 0:
                demapped, somap_state = self.demap(evidence, prior, somap_state, iteration)
            latest, prior, decoder_state = self.decode(demapped, decoder_state, weights)
            done = self._has_converged(latest, decoder_state)
            llr = llr.index_copy(0, active, latest) if stopping else latest
            converged = converged.index_copy(0, active, done) if stopping else done
            yield Iteration(llr, converged, active, demapped, prior)

            if stopping and iteration + 1 < self.iterations:
                for part, state in ((self.somap, somap_state), (self.decoder, decoder_state)):
                    check_frames_first(f"the state of {name_of(part)}", state, (len(active),))
                going = (~done).nonzero().squeeze(-1)  # the only wait for the device
                if len(going) == 0:
                    return
                if len(going) < len(active):
                    kept = active, evidence, prior, demapped, somap_state, decoder_state
                    active, evidence, prior, demapped, somap_state, decoder_state = select_frames(
                        kept, going
                    )

    def _has_converged(self, llr: Tensor, state: Any) -> Tensor:
        if self.codewords == 1:
            return has_converged(self.decoder, llr, state)
        first, second = map(has_converged, self.decoders, llr.chunk(2, dim=1), state)
        return first & second

    def weights_by_iteration(self, like: Tensor) -> Sequence[Tensor | None]:
        table = self._weight_table(like)
        return [None] * self.iterations if table is None else table.unbind()

    def _weight_table(self, like: Tensor) -> Tensor | None:
        if self.weights is None:
            return None
        table = self.weights.table()
        check_output("the table of iteration weights", table, (self.iterations, WEIGHTS), None)
        return table.to(like)

    def demap(
        self, evidence: Evidence, prior: Tensor, state: Any, iteration: int
    ) -> tuple[Tensor, Any]:
        """Runs the demapper once, taking and returning messages in transmitted order."""
        n, symbols = self.positions.shape[-1], metrics_of(evidence).shape[1]
        prior, padding = prior.unflatten(1, (self.codewords, n)), symbols * self.bits - n
        prior = nn.functional.pad(prior, (0, 0, 0, padding), value=-CERTAIN) if padding else prior
        prior = prior.unflatten(2, (symbols, self.bits)).transpose(1, 2).flatten(2, 3)
        if isinstance(evidence, Tensor):
            extrinsic = demap(evidence, prior, self.backend, LLR_LIMIT)
        else:
            output = self.somap(*evidence, saturate(prior), iteration, state)
            extrinsic, state = unpacked("somap", self.somap, output, "extrinsic", "state")
            what = f"the extrinsic of the somap {name_of(self.somap)}"
            extrinsic = saturate(checked_like(prior, what, extrinsic))
        extrinsic = (
            extrinsic.unflatten(2, (self.codewords, self.bits)).transpose(1, 2).flatten(2, 3)
        )
        return (extrinsic.narrow(2, 0, n) if padding else extrinsic).flatten(1, 2), state

    def decode(
        self, demapped: Tensor, state: Any, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Any]:
        """Runs each decoder once, as `decode_sent` does."""
        shared = {"k": self.k, "length": self.codeword_length, "backend": self.backend}
        if self.codewords == 1:
            return decode_once(self.decoder, self.positions, demapped, state, weights, **shared)
        parts = self.decoders, self.positions, demapped.chunk(2, dim=1), state or (None, None)
        outputs = [decode_once(*own, weights, **shared) for own in zip(*parts, strict=True)]
        llrs, priors, states = zip(*outputs, strict=True)
        return torch.cat(llrs, dim=1), torch.cat(priors, dim=1), states

    def _fused_path(self, evidence: Evidence) -> str | None:
        inputs = [metrics_of(evidence), *([] if self.weights is None else [self.weights.table()])]
        if not (self.has_stock_parts and backends.inference_kernels(self.backend, *inputs)):
            return None
        paths = [twin_path(x, self.k, self.backend, inputs[0]) for x in self.decoders]
        return paths[0] and paths[-1]

    def _fused(self, path: str, metrics: Evidence, record: str, may_stop: bool) -> Sequence[Tensor]:
        twins = [decoder.kernel_twin() for decoder in self.decoders]
        return loop_ops.receive(
            metrics,
            self._weight_table(metrics_of(metrics)),
            self.positions.reshape(self.codewords, -1),
            [twin.table for twin in twins],
            sizes=twins[0].sizes,
            k=self.k,
            record=record,
            iterations=self.iterations,
            bits=self.bits,
            users=self.users,
            kernel=twins[0].kernel,
            feedback=self.feedback,
            early_stop=self.early_stop and may_stop,
            path=path,
        )


def _has_fixed_shapes(x: Tensor) -> bool:
    """Whether finished frames cannot be dropped, since no shape may depend on a value."""
    return torch.compiler.is_exporting() or x.is_meta or is_vmapped(x)


def _as_if_stopped(steps: Sequence[Iteration]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What early stopping gives, from a run without it: LLRs, history, iterations, converged."""
    llrs = torch.stack([step.llr for step in steps], dim=1)
    done = torch.stack([step.converged for step in steps], dim=1)
    last = (done.cumsum(1) == 0).sum(1, keepdim=True).clamp_max(len(steps) - 1)
    shown = torch.arange(len(steps), device=llrs.device).minimum(last)
    past = llrs.gather(1, shown.unsqueeze(-1).expand_as(llrs))
    return past.select(1, -1), past, last.squeeze(1) + 1, done.any(1)
