"""The decoder's half of an iteration, on messages in transmitted order."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._messages import saturate, xor_llr
from twrc_torch._parts import check_output, checked_logs, name_of, unpacked
from twrc_torch.coding import turbo
from twrc_torch.coding.encoder import TurboEncoder
from twrc_torch.kernels import backends, registry, soft_ops
from twrc_torch.kernels.limits import SURE_LLR
from twrc_torch.kernels.loop_ops import Twin
from twrc_torch.modulation.transmitter import Transmitter, on_backend


def decoder_for(transmitter: Transmitter, given: Any, max_log: bool, backend: str) -> Any:
    """None if there is no code. An encoder with a `step` is its own decoder."""
    encoder = transmitter.encoder
    decoder = encoder if given is None and hasattr(encoder, "step") else given
    if decoder is None and isinstance(encoder, nn.Identity):
        return None
    if decoder is None and isinstance(encoder, TurboEncoder):
        stock = turbo.TurboDecoder(transmitter.k, max_log=max_log, backend=backend)
        return stock.to(transmitter.positions.device)
    if not hasattr(decoder, "step"):
        raise ValueError(
            f"the code {name_of(encoder)} needs a `step` method, of its own or in "
            f"the receiver's `code_decoder`; got {decoder and name_of(decoder)}"
        )
    if max_log:
        warnings.warn(f"max_log has no effect on the given {name_of(decoder)}", stacklevel=4)
    return on_backend(decoder, backend)


def twin_of(decoder: Any, k: int) -> Twin | None:
    twin = decoder.kernel_twin() if hasattr(decoder, "kernel_twin") else None
    return twin if twin is not None and decoder.k == k else None


def twin_path(decoder: Any, k: int, backend: str, x: Tensor) -> str | None:
    """That of the kernels which can stand in for the decoder."""
    twin, path = twin_of(decoder, k), backends.kernels_for(backend, x)
    return path if twin is not None and path == backends.kernels_for(twin.backend, x) else None


def has_converged(decoder: Any, llr: Tensor, state: Any) -> Tensor:
    """By the decoder's own test, if it has one."""
    if not hasattr(decoder, "has_converged"):
        return llr.detach().abs().amin(-1) >= SURE_LLR
    done, what = decoder.has_converged(state), f"has_converged of the decoder {name_of(decoder)}"
    check_output(what, done, (len(llr),), llr.device)
    if done.dtype != torch.bool:
        raise ValueError(f"{what} must return booleans, got {done.dtype}")
    return done


def decode_once(
    decoder: Any,
    positions: Tensor,
    demapped: Tensor,
    state: Any,
    weights: Tensor | None,
    *,
    k: int,
    length: int,
    backend: str,
) -> tuple[Tensor, Tensor, Any]:
    """`decode_sent`, with any decoder's output checked; for the turbo decoder it is one kernel."""
    if type(decoder) is turbo.TurboDecoder and (path := twin_path(decoder, k, backend, demapped)):
        return soft_ops.turbo_step(
            demapped, state, weights, positions, decoder.permutation, decoder.max_log, path
        )

    def step(channel: Tensor, state: Any, **options: Tensor) -> Any:
        output = decoder.step(channel, state, **options)
        if twin_of(decoder, k) is not None:
            return output
        names, owner = ("posterior", "extrinsic", "state"), f"the decoder {name_of(decoder)}"
        posterior, extrinsic, state = unpacked("decoder", decoder, output, *names)
        message = channel[:, :1].expand(-1, k, -1)
        return (
            checked_like(message, f"the posterior of {owner}", posterior),
            checked_like(channel, f"the extrinsic of {owner}", extrinsic),
            state,
        )

    return decode_sent(step, demapped, state, weights, positions, length)


def checked_like(expected: Tensor, what: str, messages: Any) -> Tensor:
    return checked_logs(what, messages, expected.shape, expected.device).to(expected.dtype)


def decode_sent(
    step: Callable[..., tuple[Tensor, Tensor, Any]],
    demapped: Tensor,
    state: Any,
    weights: Tensor | None,
    positions: Tensor,
    length: int,
) -> tuple[Tensor, Tensor, Any]:
    """Returns (LLRs [frames, k], messages back to the demapper, the next state).

    `step` is a decoder's, for codewords of `length`; `weights` is a row of IterationWeights.table.
    """
    options = {}
    if weights is not None:
        demapped, options["weights"] = weights[0] * demapped, weights[1:-1]
    index = positions.view(1, -1, 1).expand_as(demapped)
    channel = demapped.new_zeros(len(demapped), length, demapped.shape[-1])
    channel = channel.scatter_add(1, index, demapped)
    posterior, extrinsic, state = step(channel, state, **options)
    # A repeated bit also learns from its other copies; for the rest the bracket is zero.
    prior = extrinsic.gather(1, index) + (channel.gather(1, index) - demapped)
    if weights is not None:
        prior = weights[-1] * prior
    return xor_llr(posterior), saturate(prior), state


def _turbo_reference(
    demapped: Tensor,
    state: Tensor | None,
    weights: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    max_log: bool,
    path: str,
) -> tuple[Tensor, Tensor, Tensor]:
    def step(channel: Tensor, state: Any, weights: Tensor | None = None) -> Any:
        orders = permutation, permutation.argsort()
        return turbo.iterate(saturate(channel), state, orders, max_log, "torch", weights)

    return decode_sent(step, demapped, state, weights, positions, 3 * len(permutation) + 12)


registry.give_gradient(
    soft_ops.turbo_step, 3, soft_ops.turbo_step_gradient, _turbo_reference, absent_gradients=True
)
