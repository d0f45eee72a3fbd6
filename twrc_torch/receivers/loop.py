"""The BICM(-ID) loop that every receiver runs on its symbol metrics."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from twrc_torch._checks import MAX_ITERATIONS, check_integer
from twrc_torch._messages import saturate, xor_llr
from twrc_torch.coding.encoder import TurboEncoder
from twrc_torch.coding.turbo import TurboDecoder
from twrc_torch.demodulation.somap import demap
from twrc_torch.kernels import backends, inference_ops
from twrc_torch.kernels.limits import CERTAIN, SURE_LLR
from twrc_torch.modulation.transmitter import Transmitter, check_loaded_positions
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


class _NoDecoder(nn.Module):
    def step(self, channel: Tensor, state: None) -> tuple[Tensor, Tensor, None]:
        return channel, torch.zeros_like(channel), None


class IterativeLoop(nn.Module):
    """Iterates a SOMAP and a decoder on metrics [frames, symbols, M^users]."""

    positions: Tensor

    def __init__(
        self,
        transmitter: Transmitter,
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
        if decoder is None and isinstance(transmitter.encoder, nn.Identity):
            decoder, self.iterations = _NoDecoder(), 1
        elif decoder is None and isinstance(transmitter.encoder, TurboEncoder):
            decoder = TurboDecoder(transmitter.k, max_log=max_log, backend=backend)
        elif not hasattr(decoder, "step"):
            raise ValueError(f"this code needs a decoder with a `step` method, got {decoder!r}")
        if weights is not None and not isinstance(decoder, TurboDecoder):
            raise ValueError("iteration weights need the turbo decoder")
        if weights is not None and weights.iterations != self.iterations:
            raise ValueError(
                f"the weights are for {weights.iterations} iterations, got {iterations}"
            )
        self.decoder: Any = decoder
        self.weights, self.users, self.backend = weights, users, backends.check_backend(backend)
        self.feedback, self.early_stop = feedback, early_stop
        self.k, self.bits = transmitter.k, transmitter.bits_per_symbol
        self.codeword_length = transmitter.codeword_length
        self.register_buffer("positions", transmitter.positions.clone())
        self.register_load_state_dict_post_hook(check_loaded_positions)

    def forward(self, metrics: Tensor, history: bool = False) -> Decoded:
        if self._can_fuse(metrics):
            llr, past, _, used, converged = self._fused(metrics, "history" if history else "final")
            return Decoded(llr, used, converged, past if history else None)
        llrs: list[Tensor] = []
        used = torch.zeros(len(metrics), dtype=torch.int64, device=metrics.device)
        for llr, active, _, _ in self.unrolled(metrics):
            llrs = [*llrs, llr] if history else [llr]
            used = used.index_add(0, active, torch.ones_like(active))
        llrs += llrs[-1:] * (self.iterations - len(llrs))
        return Decoded(llr, used, _is_sure(llr), torch.stack(llrs, dim=1) if history else None)

    def bit_errors(self, metrics: Tensor, truth: Tensor) -> Tensor:
        """Wrong bits [frames, iterations]. `truth` is compared with finished outputs only."""
        if self._can_fuse(metrics):
            decisions = self._fused(metrics, "decisions")[2]
            return inference_ops.count_errors(decisions, truth.to(torch.uint8))
        counts = [((llr > 0) != truth).sum(-1) for llr, *_ in self.unrolled(metrics)]
        return torch.stack(counts + counts[-1:] * (self.iterations - len(counts)), dim=1)

    def unrolled(self, metrics: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each iteration: the LLRs of all frames, the numbers of the frames that ran, and for
        those the messages from the SOMAP and back to it, in transmitted order.
        """
        active = torch.arange(len(metrics), device=metrics.device)
        llr = metrics.new_zeros(len(metrics), self.k)
        prior = metrics.new_zeros(len(metrics), len(self.positions), 2**self.users - 1)
        demapped, state = prior, None
        for iteration in range(self.iterations):
            if self.feedback or iteration == 0:
                demapped = self.demap(metrics, prior)
            posterior, prior, state = self.decode(demapped, state, iteration)
            latest = xor_llr(posterior)
            llr = llr.index_copy(0, active, latest) if self.early_stop else latest
            yield llr, active, demapped, prior

            if self.early_stop and iteration + 1 < self.iterations:
                going = (~_is_sure(latest)).nonzero().squeeze(-1)  # the only wait for the device
                if len(going) == 0:
                    return
                active, metrics, prior, demapped = (
                    x.index_select(0, going) for x in (active, metrics, prior, demapped)
                )
                state = None if state is None else state.index_select(0, going)

    def demap(self, metrics: Tensor, prior: Tensor) -> Tensor:
        n, symbols = prior.shape[1], metrics.shape[1]
        padded = nn.functional.pad(prior, (0, 0, 0, symbols * self.bits - n), value=-CERTAIN)
        extrinsic = demap(metrics, padded.unflatten(1, (symbols, self.bits)), self.backend)
        return saturate(extrinsic.flatten(1, 2).narrow(1, 0, n))

    def decode(self, demapped: Tensor, state: Any, iteration: int) -> tuple[Tensor, Tensor, Any]:
        """Runs the decoder once, taking and returning messages in transmitted order."""
        options = {}
        if self.weights is not None:
            demapped = self.weights.demapper[iteration] * demapped
            options["weights"] = self.weights.for_decoder(iteration)
        index = self.positions.view(1, -1, 1).expand_as(demapped)
        channel = demapped.new_zeros(len(demapped), self.codeword_length, demapped.shape[-1])
        channel = channel.scatter_add(1, index, demapped)
        posterior, extrinsic, state = self.decoder.step(channel, state, **options)
        # A repeated bit also learns from its other copies; for the rest the bracket is zero.
        prior = extrinsic.gather(1, index) + (channel.gather(1, index) - demapped)
        if self.weights is not None:
            prior = self.weights.feedback[iteration] * prior
        return posterior, saturate(prior), state

    def _can_fuse(self, metrics: Tensor) -> bool:
        stock = type(self.decoder) is TurboDecoder and self.weights is None
        return stock and all(
            backends.native_inference(backend, metrics)
            for backend in (self.backend, self.decoder.backend)
        )

    def _fused(self, metrics: Tensor, record: str) -> tuple[Tensor, ...]:
        return inference_ops.receive(
            *(metrics, self.positions, self.decoder.permutation, record, self.iterations),
            *(self.bits, self.users, self.decoder.max_log, self.feedback, self.early_stop),
        )


def _is_sure(llr: Tensor) -> Tensor:
    return llr.detach().abs().amin(-1) >= SURE_LLR
