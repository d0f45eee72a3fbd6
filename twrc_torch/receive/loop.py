"""Wires a receiver's parts into the loop of algorithms/bicm_id.py, or hands them to one kernel."""

import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from twrc_torch._allowed import MAX_ITERATIONS, check_integer, warn
from twrc_torch._checks import check_call, check_output, name_of
from twrc_torch._torch_internals import follows_input, register_for_export
from twrc_torch.algorithms import bicm_id
from twrc_torch.algorithms.bicm_id import Beliefs, State, by_bit, by_symbol
from twrc_torch.algorithms.limits import LLR_LIMIT, SURE_LLR, WEIGHTS
from twrc_torch.algorithms.messages import llr_of_xor
from twrc_torch.coding.ldpc import LDPCCode, with_min_sum
from twrc_torch.coding.turbo_code import TurboDecoder, TurboEncoder
from twrc_torch.kernels import backends, bit_ops, loop_ops, soft_ops, stand_ins
from twrc_torch.protocols import DecoderLike, SOMAPLike
from twrc_torch.receive import boundary, stopping
from twrc_torch.receive.soft_mapper import SOMAP, classes_of
from twrc_torch.receive.stopping import Evidence, Iteration, Outputs, metrics_of, select_frames
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.transmitter import (
    Transmitter,
    TransmitterPair,
    check_loaded_positions,
    on_backend,
    transmitters_in,
)

_ready_for_capture: set[tuple[object, ...]] = set()  # the calls whose kernels have all run once


class Decoded(NamedTuple):
    """What a receiver returns. LLRs are log P(1)/P(0), and at the relay those of u1 xor u2.

    Attributes:
        llr: [..., k], after the last iteration.
        iterations: [...], how many each frame used.
        converged: [...], whether every LLR reached ±14, or the code's own test held.
        history: [..., iterations, k] if it was asked for. A frame that stopped repeats its last.

    >>> import torch
    >>> from twrc_torch import RelayReceiver, Transmitter
    >>> y = torch.ones(3, 40, 4, dtype=torch.complex64)
    >>> decoded = RelayReceiver(Transmitter(4, 40, 80), iterations=5)(y, 0.1, history=True)
    >>> decoded.bits.shape, decoded.history.shape
    (torch.Size([3, 40]), torch.Size([3, 5, 40]))
    """

    llr: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor | None

    @property
    def bits(self) -> Tensor:
        """Hard decisions [..., k], uint8."""
        return (self.llr > 0).to(torch.uint8)


class _PairFields(NamedTuple):
    """A subclass cannot add a field to a NamedTuple, so this repeats those of `Decoded`."""

    llr: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor | None
    message_llr: Tensor


class DecodedPair(_PairFields, Decoded):  # type: ignore[misc]
    """What a receiver with the separate decoder returns: the fields of `Decoded`, and one more.

    Attributes:
        message_llr: [..., 2, k], the LLRs of each terminal's own message.

    >>> import torch
    >>> from twrc_torch import RelayReceiver, Transmitter
    >>> pair = [Transmitter(4, 40, 80, interleaver_seed=seed) for seed in (0, 1)]
    >>> y = torch.ones(3, 40, 4, dtype=torch.complex64)
    >>> RelayReceiver(pair, decoder="separate")(y, 0.1).messages.shape
    torch.Size([3, 2, 40])
    """

    __slots__ = ()

    @property
    def messages(self) -> Tensor:
        """Hard decisions on both terminals' messages [..., 2, k], uint8."""
        return (self.message_llr > 0).to(torch.uint8)


register_for_export(Decoded)
register_for_export(DecodedPair)


class LoopSettings(NamedTuple):
    """The receivers' arguments of the same names."""

    iterations: int
    feedback: bool
    early_stop: bool
    max_log: bool
    min_sum: bool
    weights: IterationWeights | None
    backend: str


class Request(NamedTuple):
    """What one call asks of the loop."""

    record: str  # "final" or "history" for the LLRs, or "decisions" to count errors
    stops_early: bool
    truth: Tensor | None = None  # the bits [frames, k] that the decisions are compared with


class IterativeLoop(nn.Module):
    """The SOMAP and the decoders of a receiver, with the interleaver between them.

    Its `kind` is as the option `decoder` names it. "xor" decodes one codeword. "joint" decodes one
    codeword of pairs of bits. "separate" decodes two codewords, each with its own decoder.
    """

    positions: Tensor  # [n], or [2, n]

    def __init__(
        self,
        transmitter: Transmitter | TransmitterPair,
        kind: str,
        somap: SOMAPLike | None,
        decoder: DecoderLike | None,
        settings: LoopSettings,
    ) -> None:
        super().__init__()
        iterations, feedback, early_stop, max_log, min_sum, weights, backend = settings
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.kind, self.backend = kind, backends.check_backend(backend)
        senders = transmitters_in(transmitter)
        coded = senders[: 1 if senders[0].encoder is senders[-1].encoder else 2]
        found = [_decoder_for(x, decoder, max_log, min_sum, backend) for x in coded]
        chosen = [_NoDecoder() if x is None else x for x in found]
        if all(x is None for x in found):
            self.iterations = 1
        if weights is not None:
            _check_weights(weights, chosen, self.iterations)
        self.decoder = chosen[0]
        if chosen[-1] is not chosen[0]:
            self.second_decoder = chosen[-1]
        self.weights = weights
        self.somap: SOMAPLike = SOMAP(backend=backend) if somap is None else somap
        check_call("somap", self.somap, "observation", "table", "prior", "iteration", "state")
        self.feedback, self.early_stop = feedback, early_stop
        self.k, self.bits = transmitter.k, senders[0].bits_per_symbol
        self.codeword_length = senders[0].codeword_length
        self.register_buffer("positions", transmitter.positions.clone())
        self.register_load_state_dict_post_hook(check_loaded_positions)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "kind" not in state:  # pickled by f2b1a22 or cffa0b3
            counts = state.pop("users"), state.pop("codewords", 1)
            state["kind"] = {(1, 1): "xor", (2, 1): "joint", (1, 2): "separate"}[counts]
        super().__setstate__(state)
        if not hasattr(self, "somap"):
            self.somap = SOMAP(backend=self.backend)

    @property
    def codewords(self) -> int:
        return 2 if self.kind == "separate" else 1

    @property
    def width(self) -> int:
        """The numbers in a message: one LLR, or three for a pair of bits."""
        return 3 if self.kind == "joint" else 1

    @property
    def decoders(self) -> list[DecoderLike]:
        """The decoder of each codeword."""
        return [self.decoder, getattr(self, "second_decoder", self.decoder)][: self.codewords]

    @property
    def has_stock_somap(self) -> bool:
        return boundary.plain_iterations(self.somap, self.kind) == MAX_ITERATIONS

    @property
    def twins(self) -> list[loop_ops.Twin]:
        """The decoders' twins, if one kernel can stand in for the whole loop; or else nothing."""
        return stand_ins.twins_of(self.decoders, self.k) if self.has_stock_somap else []

    def unrolled(
        self, evidence: Evidence, may_stop: bool = True, sure_llr: float = SURE_LLR
    ) -> Iterator[Iteration]:
        """Runs the loop an iteration at a time. A frame is done once its LLRs reach `sure_llr`."""
        metrics = metrics_of(evidence)
        silence = metrics.new_zeros(metrics.shape[0], self.positions.numel(), self.width)
        names = name_of(self.somap), name_of(self.decoder)
        frames = stopping.EarlyStopping(metrics, self.early_stop and may_stop, names)
        weights = self.weights_by_iteration(metrics)
        for llr, beliefs in bicm_id.bicm_id(
            Beliefs(evidence, silence, silence),
            self.demap,
            lambda z, state, iteration: self.decode(z, state, weights[iteration]),
            self.iterations,
            self.feedback,
            frames.unfinished,
        ):
            is_done = self._has_converged(llr, beliefs.decoder_state, sure_llr)
            yield frames.record(llr, is_done, beliefs)

    def demap(self, evidence: Evidence, v: Tensor, state: State, at: int) -> tuple[Tensor, State]:
        """Runs the SOMAP once, in the iteration `at`."""
        v = by_symbol(v, self.codewords, self.bits)
        if isinstance(evidence, Tensor):
            z = stand_ins.somap(self.backend, evidence, v, LLR_LIMIT)
        else:
            z, state = boundary.call_somap(self.somap, *evidence, v, at, state)
        return by_bit(z, self.codewords, self.positions.shape[-1]), state

    def decode(self, z: Tensor, state: Any, weights: Tensor | None) -> tuple[Tensor, Tensor, State]:
        """Runs each decoder once. Returns the messages' LLRs, v, and the state."""
        if self.codewords == 1:
            return self._decode_one(self.decoder, self.positions, z, state, weights)
        each = zip(self.decoders, self.positions, z.chunk(2, 1), state or (None, None), strict=True)
        llrs, vs, states = zip(*[self._decode_one(*own, weights) for own in each], strict=True)
        return torch.cat(llrs, dim=1), torch.cat(vs, dim=1), states

    def _decode_one(
        self,
        decoder: DecoderLike,
        positions: Tensor,
        z: Tensor,
        state: State,
        weights: Tensor | None,
    ) -> tuple[Tensor, Tensor, State]:
        """Runs one codeword's Π⁻¹, decoder and Π, in one kernel if it can."""
        twins = stand_ins.twins_of([decoder], self.k)
        if isinstance(decoder, TurboDecoder) and (
            chosen := stand_ins.kernels_for_twins(self.backend, twins, z, has_gradient=True)
        ):
            permutation, max_log = decoder.permutation, decoder.max_log
            return soft_ops.turbo_step(z, state, weights, positions, permutation, max_log, chosen)
        step = decoder.step if twins else functools.partial(boundary.call_decoder, decoder, self.k)
        return bicm_id.through_decoder(step, z, state, weights, positions, self.codeword_length)

    def _has_converged(self, llr: Tensor, state: Any, sure_llr: float) -> Tensor:
        """Whether all of a frame's codewords have, by their decoder's test or by `sure_llr`."""
        states = [state] if self.codewords == 1 else state
        llrs, verdicts = llr.chunk(self.codewords, 1), []
        for decoder, own_state, own in zip(self.decoders, states, llrs, strict=True):
            done = boundary.call_convergence_test(decoder, own_state, own)
            verdicts.append(own.detach().abs().amin(-1) >= sure_llr if done is None else done)
        return functools.reduce(torch.logical_and, verdicts)

    def weights_by_iteration(self, like: Tensor) -> Sequence[Tensor | None]:
        """Each iteration's row of weights, or None, on the device and in the dtype of `like`."""
        table = self._weight_table(like)
        return [None] * self.iterations if table is None else table.unbind()

    def _weight_table(self, like: Tensor) -> Tensor | None:
        if self.weights is None:
            return None
        table, width = self.weights.table(), WEIGHTS + getattr(self.weights, "edges", 0)
        check_output("the table of iteration weights", table, (self.iterations, width))
        return table.to(like)

    @follows_input
    def forward(self, evidence: Evidence, history: bool = False, may_stop: bool = True) -> Decoded:
        """With `may_stop` off, every frame gets all iterations, whatever `early_stop` says."""
        request = Request("history" if history else "final", may_stop and self.early_stop)
        llr, past, _, used, converged, messages = self.outputs(evidence, request)
        decoded = llr, used, converged, past if history else None
        return Decoded(*decoded) if self.codewords == 1 else DecodedPair(*decoded, messages)

    def bit_errors(self, evidence: Evidence, truth: Tensor) -> Tensor:
        """Counts wrong bits [frames, iterations]. `truth` meets only finished outputs."""
        check_output("the true bits", truth, (len(metrics_of(evidence)), self.k))
        return self.outputs(evidence, Request("decisions", self.early_stop, truth)).errors

    def outputs(self, evidence: Evidence, request: Request) -> Outputs:
        """With the LLRs of the XOR, and for two codewords those of both messages too."""
        out = self._outputs(evidence, request)
        if request.truth is not None:
            return out
        has_own_test = any(hasattr(decoder, "has_converged") for decoder in self.decoders)
        if request.stops_early and loop_ops.stop_llr(self.k) > SURE_LLR and not has_own_test:
            # A frame can have converged without reaching the higher LLR at which it would stop.
            out = out._replace(converged=out.llr.detach().abs().amin(-1) >= SURE_LLR)
        if self.codewords == 1:
            return out
        xor, past = (llr_of_xor(*x.chunk(2, dim=-1)) for x in out[:2])
        return out._replace(llr=xor, history=past, messages=out.llr.unflatten(-1, (2, self.k)))

    def _outputs(self, evidence: Evidence, request: Request) -> Outputs:
        """Runs the loop by the quickest way that the parts allow."""
        if self.has_stock_somap:
            fused = self.in_one_kernel(metrics_of(evidence), self.iterations, request)
            return fused or self.step_by_step(evidence, request)
        head = self._head_start(metrics_of(evidence), request) if request.stops_early else None
        if head is None:
            return self.step_by_step(evidence, request)
        head, rest = head.padded(self.iterations), (~head.converged).nonzero().squeeze(-1)
        if request.truth is None:  # a sweep captures nothing
            self._prepare_capture(evidence)
        if not len(rest):
            return head
        return head.with_frames(rest, self.step_by_step(*select_frames((evidence, request), rest)))

    def _head_start(self, table: Tensor, request: Request) -> Outputs | None:
        """Runs the iterations before a SOMAP first refines its table in one kernel, if it can.

        Until then a refining SOMAP is the stock one, and most frames are done by then.
        """
        plain = min(boundary.plain_iterations(self.somap, self.kind), self.iterations)
        if not plain or stopping.has_fixed_shapes(table) or table.requires_grad:
            return None
        if torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters()):
            return None
        classes = classes_of(table, table.dim() - 2, self.kind, self.backend)
        return self.in_one_kernel(classes, plain, request)

    def _prepare_capture(self, evidence: Evidence) -> None:
        """A CUDA graph takes no head start, and the call before it must ready all its kernels."""
        table, twins = metrics_of(evidence), stand_ins.twins_of(self.decoders, self.k)
        kernels = self.kind, self.k, self.weights is None, *((x.kernel, *x.sizes) for x in twins)
        call = table.device, table.shape, kernels
        if table.is_cuda and call not in _ready_for_capture:
            next(self.unrolled(evidence, may_stop=False))
            _ready_for_capture.add(call)

    def step_by_step(self, evidence: Evidence, request: Request) -> Outputs:
        """Runs the loop in Python, which suits any parts."""
        sure_llr = loop_ops.stop_llr(self.k) if request.stops_early else SURE_LLR
        if request.stops_early and stopping.has_fixed_shapes(metrics_of(evidence)):
            steps = self.unrolled(evidence, False, sure_llr)
            return stopping.as_if_stopped([*steps], request.truth)
        steps = self.unrolled(evidence, request.stops_early, sure_llr)
        outputs = stopping.outputs_of(steps, request.record == "history", request.truth)
        return outputs.padded(self.iterations)

    def in_one_kernel(
        self, classes: Tensor, iterations: int, request: Request, kernel: Any = loop_ops.receive
    ) -> Outputs | None:
        """Runs the whole loop in one kernel. Returns None if no kernel can."""
        twins = stand_ins.twins_of(self.decoders, self.k)
        weights = self._weight_table(classes) if twins else None
        messages = self.positions.numel() * self.width
        fits = loop_ops.has_gradient(classes, messages, twins, iterations)
        chosen = stand_ins.kernels_for_twins(
            self.backend, twins, classes, weights, has_gradient=fits or request.truth is not None
        )
        if not chosen:
            return None
        weights = weights if weights is None else weights[:iterations]
        llr, history, decisions, used, converged = kernel(
            classes,
            weights,
            self.positions.reshape(self.codewords, -1),
            [twin.table for twin in twins],
            twins[0].sizes,
            self.k,
            request.record,
            iterations,
            self.bits,
            self.width.bit_length(),
            twins[0].kernel,
            self.feedback,
            request.stops_early,
            chosen,
        )
        if request.truth is None:
            return Outputs(llr, history, used.new_empty(used.shape[0], 0), used, converged)
        errors = bit_ops.count_errors(decisions, request.truth.to(torch.uint8), chosen)
        return Outputs(llr, history, errors, used, converged)


class _NoDecoder(nn.Module):
    """The decoder of uncoded bits, which passes them on and feeds nothing back."""

    def step(self, channel: Tensor, state: None) -> tuple[Tensor, Tensor, None]:
        return channel, torch.zeros_like(channel), None


def _decoder_for(
    transmitter: Transmitter, given: DecoderLike | None, max_log: bool, min_sum: bool, backend: str
) -> DecoderLike | None:
    """The decoder of a transmitter's code, or None if it has none.

    That is the given one, or an encoder that has a `step`, or else the turbo decoder.
    """
    encoder = transmitter.encoder
    decoder = encoder if given is None and hasattr(encoder, "step") else given
    if min_sum and not (isinstance(decoder, LDPCCode) and "step" not in vars(decoder)):
        advice = ", which has max_log" if isinstance(encoder, TurboEncoder) else ""
        code = "no code" if isinstance(encoder, nn.Identity) else name_of(decoder or encoder)
        raise ValueError(
            f"min_sum needs an LDPC code whose step is not replaced, got {code}{advice}"
        )
    if decoder is None and isinstance(encoder, nn.Identity):
        return None
    if decoder is None and isinstance(encoder, TurboEncoder):
        stock = TurboDecoder(transmitter.k, max_log=max_log, backend=backend)
        return stock.to(transmitter.positions.device)
    if not hasattr(decoder, "step"):
        raise ValueError(
            f"the code {name_of(encoder)} needs a `step` method, of its own or in "
            f"the receiver's `code_decoder`; got {decoder and name_of(decoder)}"
        )
    if max_log:
        advice = "; an LDPC code has min_sum" if isinstance(decoder, LDPCCode) else ""
        warn(f"max_log has no effect on the given {name_of(decoder)}{advice}")
    decoder = on_backend(decoder, backend)
    return with_min_sum(decoder) if min_sum else decoder


def _check_weights(weights: IterationWeights, decoders: Sequence[object], iterations: int) -> None:
    """Refuses weights that do not fit these decoders or this many iterations."""
    for decoder in decoders:
        if not isinstance(decoder, TurboDecoder | LDPCCode):
            raise ValueError("iteration weights need the turbo decoder or an LDPC code")
        try:
            inspect.signature(decoder.step).bind("channel", "state", weights=None)
        except TypeError:
            raise ValueError(f"the step of {name_of(decoder)} takes no weights") from None
        edges = decoder.edges if isinstance(decoder, LDPCCode) else 0
        if getattr(weights, "edges", 0) not in (0, edges):
            raise ValueError(
                f"the weights are for a code of {weights.edges} edges, but this one has {edges}"
            )
    if weights.iterations != iterations:
        raise ValueError(f"the weights are for {weights.iterations} iterations, got {iterations}")
