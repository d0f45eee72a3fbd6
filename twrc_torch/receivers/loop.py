"""The BICM(-ID) loop that every receiver runs on its evidence."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import _register_namedtuple

from twrc_torch._allowed import MAX_ITERATIONS, check_integer
from twrc_torch._checks import is_vmapped
from twrc_torch._messages import saturate
from twrc_torch._parts import check_call, check_output, checked_logs, name_of, runs_as, unpacked
from twrc_torch.coding.encoder import TurboEncoder
from twrc_torch.coding.turbo import TurboDecoder
from twrc_torch.demodulation.somap import SOMAP, demap
from twrc_torch.kernels import backends, bit_ops, loop_ops, soft_ops
from twrc_torch.kernels.limits import CERTAIN, LLR_LIMIT, SURE_LLR, WEIGHTS
from twrc_torch.modulation.transmitter import Transmitter, check_loaded_positions
from twrc_torch.receivers.decoding import decode_sent
from twrc_torch.receivers.evidence import Evidence, check_frames_first, metrics_of, select_frames
from twrc_torch.receivers.weights import IterationWeights


class Decoded(NamedTuple):
    """What a receiver returns. LLRs are log P(1)/P(0)."""

    llr: Tensor  # [..., k], after the last iteration
    iterations: Tensor  # [...], how many each frame used
    converged: Tensor  # [...], whether every |LLR| reached 14
    history: Tensor | None  # [..., iterations, k] if asked for; a stopped frame repeats its last

    @property
    def bits(self) -> Tensor:
        """Hard decisions [..., k], uint8."""
        return (self.llr > 0).to(torch.uint8)


_register_namedtuple(Decoded, serialized_type_name="twrc_torch.Decoded")  # for torch.export.save


class _NoDecoder(nn.Module):
    def step(self, channel: Tensor, state: None) -> tuple[Tensor, Tensor, None]:
        return channel, torch.zeros_like(channel), None


class Iteration(NamedTuple):
    llr: Tensor  # of all frames
    active: Tensor  # the numbers of the frames that ran
    demapped: Tensor  # their messages from the demapper, in transmitted order
    fed_back: Tensor  # and back to it


class IterativeLoop(nn.Module):
    """Iterates a demapper and a decoder of one codeword or, if `users` is 2, of a pair."""

    positions: Tensor

    def __init__(
        self,
        transmitter: Transmitter,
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
        if decoder is None and hasattr(transmitter.encoder, "step"):
            decoder = transmitter.encoder
        if decoder is not None and max_log:
            warnings.warn(f"max_log has no effect on the given {name_of(decoder)}", stacklevel=3)
        if decoder is None and isinstance(transmitter.encoder, nn.Identity):
            decoder, self.iterations = _NoDecoder(), 1
        elif decoder is None and isinstance(transmitter.encoder, TurboEncoder):
            decoder = TurboDecoder(transmitter.k, max_log=max_log, backend=backend)
            decoder.to(transmitter.positions.device)
        elif not hasattr(decoder, "step"):
            raise ValueError(
                f"the code {name_of(transmitter.encoder)} needs a `step` method, of its own or in "
                f"the receiver's `code_decoder`; got {decoder and name_of(decoder)}"
            )
        if weights is not None and not isinstance(decoder, TurboDecoder):
            raise ValueError("iteration weights need the turbo decoder")
        if weights is not None and weights.iterations != self.iterations:
            raise ValueError(
                f"the weights are for {weights.iterations} iterations, got {iterations}"
            )
        self.decoder: Any = decoder
        self.weights, self.users, self.backend = weights, users, backends.check_backend(backend)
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
    def has_stock_parts(self) -> bool:
        """Whether the fused kernel can stand in for the demapper and the decoder."""
        return self._has_plain_turbo and runs_as(self.somap, SOMAP)

    @property
    def _has_plain_turbo(self) -> bool:
        turbo = type(self.decoder) is TurboDecoder and "step" not in vars(self.decoder)
        return turbo and len(self.decoder.permutation) == self.k

    def forward(self, evidence: Evidence, history: bool = False, may_stop: bool = True) -> Decoded:
        """With `may_stop` off, every frame gets all iterations, whatever `early_stop` says."""
        if path := self._fused_path(evidence):
            record = "history" if history else "final"
            llr, past, _, used, converged = self._fused(path, evidence, record, may_stop)
            return Decoded(llr, used, converged, past if history else None)
        if may_stop and self.early_stop and _has_fixed_shapes(metrics_of(evidence)):
            llrs = [step.llr for step in self.unrolled(evidence, may_stop=False)]
            return _as_if_stopped(torch.stack(llrs, dim=1), history)
        llrs = []
        frames = []
        for llr, active, _, _ in self.unrolled(evidence, may_stop):
            llrs = [*llrs, llr] if history else [llr]
            frames.append(active)
        ran = torch.cat(frames)
        used = ran.new_zeros(len(llr)).index_add(0, ran, torch.ones_like(ran))
        llrs += llrs[-1:] * (self.iterations - len(llrs))
        return Decoded(llr, used, _is_sure(llr), torch.stack(llrs, dim=1) if history else None)

    def bit_errors(self, evidence: Evidence, truth: Tensor) -> Tensor:
        """Wrong bits [frames, iterations]. `truth` is compared with finished outputs only."""
        check_output("the true bits", truth, (len(metrics_of(evidence)), self.k), None)
        if path := self._fused_path(evidence):
            decisions = self._fused(path, evidence, "decisions", may_stop=True)[2]
            return bit_ops.count_errors(decisions, truth.to(torch.uint8), path)
        counts = [((step.llr > 0) != truth).sum(-1) for step in self.unrolled(evidence)]
        return torch.stack(counts + counts[-1:] * (self.iterations - len(counts)), dim=1)

    def unrolled(self, evidence: Evidence, may_stop: bool = True) -> Iterator[Iteration]:
        metrics, stopping = metrics_of(evidence), self.early_stop and may_stop
        active = torch.arange(len(metrics), device=metrics.device)
        llr = metrics.new_zeros(len(metrics), self.k)
        prior = metrics.new_zeros(len(metrics), len(self.positions), 2**self.users - 1)
        demapped, somap_state, decoder_state = prior, None, None
        for iteration, weights in enumerate(self.weights_by_iteration(metrics)):
            if self.feedback or iteration == 0:
                demapped, somap_state = self.demap(evidence, prior, somap_state, iteration)
            latest, prior, decoder_state = self.decode(demapped, decoder_state, weights)
            llr = llr.index_copy(0, active, latest) if stopping else latest
            yield Iteration(llr, active, demapped, prior)

            if stopping and iteration + 1 < self.iterations:
                for part, state in ((self.somap, somap_state), (self.decoder, decoder_state)):
                    check_frames_first(f"the state of {name_of(part)}", state, (len(active),))
                going = (~_is_sure(latest)).nonzero().squeeze(-1)  # the only wait for the device
                if len(going) == 0:
                    return
                if len(going) < len(active):
                    kept = active, evidence, prior, demapped, somap_state, decoder_state
                    active, evidence, prior, demapped, somap_state, decoder_state = select_frames(
                        kept, going
                    )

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
        n, symbols = prior.shape[1], metrics_of(evidence).shape[1]
        padding = symbols * self.bits - n
        prior = nn.functional.pad(prior, (0, 0, 0, padding), value=-CERTAIN) if padding else prior
        prior = prior.unflatten(1, (symbols, self.bits))
        if isinstance(evidence, Tensor):
            extrinsic = demap(evidence, prior, self.backend, LLR_LIMIT)
        else:
            output = self.somap(*evidence, saturate(prior), iteration, state)
            extrinsic, state = unpacked("somap", self.somap, output, "extrinsic", "state")
            what = f"the extrinsic of the somap {name_of(self.somap)}"
            extrinsic = saturate(_like(prior, what, extrinsic))
        extrinsic = extrinsic.flatten(1, 2)
        return extrinsic.narrow(1, 0, n) if padding else extrinsic, state

    def decode(
        self, demapped: Tensor, state: Any, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Any]:
        """Runs the decoder once, as `decode_sent` does."""
        if path := self._turbo_path(demapped):
            permutation, max_log = self.decoder.permutation, self.decoder.max_log
            return soft_ops.turbo_step(
                demapped, state, weights, self.positions, permutation, max_log, path
            )
        return decode_sent(
            self._step, demapped, state, weights, self.positions, self.codeword_length
        )

    def _step(self, channel: Tensor, state: Any, **options: Tensor) -> Any:
        output = self.decoder.step(channel, state, **options)
        if type(self.decoder) is TurboDecoder:
            return output
        names, owner = ("posterior", "extrinsic", "state"), f"the decoder {name_of(self.decoder)}"
        posterior, extrinsic, state = unpacked("decoder", self.decoder, output, *names)
        message = channel[:, :1].expand(-1, self.k, -1)
        return (
            _like(message, f"the posterior of {owner}", posterior),
            _like(channel, f"the extrinsic of {owner}", extrinsic),
            state,
        )

    def _turbo_path(self, x: Tensor) -> str | None:
        """That of the kernels which can stand in for the decoder."""
        path = backends.kernels_for(self.backend, x)
        if self._has_plain_turbo and path == backends.kernels_for(self.decoder.backend, x):
            return path
        return None

    def _fused_path(self, evidence: Evidence) -> str | None:
        inputs = [metrics_of(evidence), *([] if self.weights is None else [self.weights.table()])]
        if self.has_stock_parts and backends.inference_kernels(self.backend, *inputs):
            return self._turbo_path(inputs[0])
        return None

    def _fused(self, path: str, metrics: Evidence, record: str, may_stop: bool) -> Sequence[Tensor]:
        return loop_ops.receive(
            metrics,
            self._weight_table(metrics_of(metrics)),
            self.positions,
            self.decoder.permutation,
            record=record,
            iterations=self.iterations,
            bits=self.bits,
            users=self.users,
            max_log=self.decoder.max_log,
            feedback=self.feedback,
            early_stop=self.early_stop and may_stop,
            path=path,
        )


def _has_fixed_shapes(x: Tensor) -> bool:
    """Whether finished frames cannot be dropped, since no shape may depend on a value."""
    return torch.compiler.is_exporting() or x.is_meta or is_vmapped(x)


def _as_if_stopped(llrs: Tensor, history: bool) -> Decoded:
    """What early stopping gives, from the LLRs [frames, iterations, k] of a run without it."""
    iterations = llrs.shape[1]
    last = (_is_sure(llrs).cumsum(1) == 0).sum(1, keepdim=True).clamp_max(iterations - 1)
    shown = torch.arange(iterations, device=llrs.device).minimum(last)
    past = llrs.gather(1, shown.unsqueeze(-1).expand_as(llrs))
    llr = past.select(1, -1)
    return Decoded(llr, last.squeeze(1) + 1, _is_sure(llr), past if history else None)


def _like(expected: Tensor, what: str, messages: Any) -> Tensor:
    return checked_logs(what, messages, expected.shape, expected.device).to(expected.dtype)


def _is_sure(llr: Tensor) -> Tensor:
    return llr.detach().abs().amin(-1) >= SURE_LLR
