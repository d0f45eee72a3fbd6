"""Calls a part that may be the user's own, and checks what it returns. Errors name the part.

It also decides, for the receivers and their loop, when one of our parts needs no checks or has a
shortcut. It decides anew at every call, because a user may add a hook at any time.
"""

from collections.abc import Sequence
from types import EllipsisType
from typing import TypeGuard

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_ITERATIONS
from twrc_torch._checks import (
    as_llrs,
    check_call,
    check_finite,
    check_indices,
    check_output,
    check_tensor,
    is_trusted,
    modules_in,
    name_of,
    runs_as,
    values_trusted,
)
from twrc_torch.algorithms.bicm_id import State
from twrc_torch.algorithms.messages import saturate
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.protocols import (
    Arrivals,
    ChannelLike,
    DecoderLike,
    LikelihoodLike,
    Observation,
    ReceiverLike,
    SOMAPLike,
    TransmitterLike,
)
from twrc_torch.receive.likelihoods import ConstellationLikelihood, dimensions_for
from twrc_torch.receive.soft_mapper import FIRST_REFINED, SOMAP, RefiningSOMAP, classes_of
from twrc_torch.receive.tones import AnalyticLikelihood, ToneLikelihood
from twrc_torch.transmit.transmitter import TransmitterPair, transmitters_in


def call_transmitter(transmitter: TransmitterLike, bits: Tensor, is_checked: bool = True) -> Tensor:
    """Maps bits [frames, terminals, k] to tones [frames, terminals, symbols], or to vectors."""
    if isinstance(transmitter, TransmitterPair):
        if bits.shape[1] != 2:
            raise ValueError("with a transmitter for each terminal, a frame needs the bits of both")
        each = zip(transmitters_in(transmitter), bits.split(1, dim=1), strict=True)
        return torch.cat([call_transmitter(*own, is_checked) for own in each], dim=1)
    if not is_checked:
        with values_trusted():
            return transmitter(bits)
    messages = bits.flatten(0, 1).clone()  # a part that works in place must not alter the truth
    tones, what = transmitter(messages), f"the tones of the transmitter {name_of(transmitter)}"
    shape = len(messages), transmitter.symbols
    if isinstance(tones, Tensor) and tones.is_complex() and tones.dim() == 3:
        what = what.replace("tones", "vectors", 1)
        check_output(what, tones, (*shape, tones.shape[-1]), bits.device)
        check_finite(what, tones)
        return tones.unflatten(0, bits.shape[:2])
    check_output(what, tones, shape, bits.device)
    check_indices(what, tones.real, transmitter.order)
    return tones.long().unflatten(0, bits.shape[:2])


def call_channel(
    channel: ChannelLike,
    signals: Sequence[Tensor],
    n0: float,
    generator: torch.Generator,
    dimensions: int | None,
    csi: str | None,
) -> tuple[Tensor, Tensor | None]:
    """Maps each terminal's tones [frames, symbols] or vectors to y and the gains.

    `dimensions` is None if the likelihood is the user's too, so that y may have any shape. `csi` is
    "none" if the gains are not used, and None if they are passed on as they come.
    """
    terminals, (frames, symbols) = len(signals), signals[0].shape[:2]
    first, *second = (x.clone() for x in signals)
    output = channel(first, second[0] if second else None, n0, generator)
    owner = f"the channel {name_of(channel)}"
    y, gains = _unpacked(owner, output, "y", "gains or None")

    def check(name: str, x: Tensor, size: int | None) -> None:
        what = f"{name} of {owner}"
        check_output(what, x, None, first.device)
        check_finite(what, x)
        if dimensions and size:
            check_output(f"without a likelihood of your own, {what}", x, (frames, symbols, size))

    check("y", y, dimensions)
    if dimensions and not y.is_complex():
        raise ValueError(f"y of {owner} must be complex, got {y.dtype}")
    if gains is None and csi not in (None, "none"):
        raise ValueError(f"csi {csi} needs gains, but {owner} returned None")
    if gains is not None and csi != "none" and not isinstance(gains, Arrivals):
        check("gains", gains, terminals)
    return y, gains


def check_likelihood(likelihood: LikelihoodLike, terminals: int, order: int, user: str) -> None:
    """Refuses a likelihood for another signal than the receiver `user` takes.

    Code of the user's may adapt the parts within it, so then they are not checked.
    """
    check_call("likelihood", likelihood, "y", "n0", "gains")
    parts = modules_in(likelihood) if is_trusted(likelihood) else []
    for part in (x for x in parts if isinstance(x, Modelled)):
        if part is likelihood and part.terminals != terminals:
            raise ValueError(
                f"{user} needs a likelihood with terminals={terminals}, "
                f"but {name_of(likelihood)} has terminals={part.terminals}"
            )
        part.signal_model.check_order(order)


def check_signs(likelihood: LikelihoodLike, model: SignalModel) -> None:
    """Refuses a likelihood for other signs, or only warns if the user's code may mend them."""
    model.check_signs(likelihood, refuses=is_trusted(likelihood))


def is_formula(likelihood: object) -> TypeGuard[AnalyticLikelihood]:
    """Whether a stock formula gives its table."""
    return any(runs_as(likelihood, x) for x in (ToneLikelihood, ConstellationLikelihood))


def call_likelihood(likelihood: LikelihoodLike, given: Observation, shape: Sequence[int]) -> Tensor:
    """Returns the likelihood's table. `shape` is a frame's: [symbols, M, M] or [symbols, M]."""
    _check_y(likelihood, given.y, *shape[:2])
    what = f"the table of the likelihood {name_of(likelihood)}"
    return _logs(what, likelihood(*given), (..., *shape), given.y.device)


def call_for_classes(
    likelihood: LikelihoodLike, given: Observation, shape: Sequence[int], decoder: str, backend: str
) -> Tensor:
    """The `classes_of` that table. A formula gives those of the XOR without the table."""
    terminals = len(shape) - 1
    if terminals == 2 and decoder == "xor" and is_formula(likelihood):
        _check_y(likelihood, given.y, *shape[:2])
        return likelihood.xor_classes(*given)
    return classes_of(call_likelihood(likelihood, given, shape), terminals, decoder, backend)


def _check_y(likelihood: object, y: Tensor, symbols: int, order: int) -> None:
    """Only a formula fixes the shape of y."""
    check_tensor("y", y)
    if is_formula(likelihood):
        size = dimensions_for(likelihood, order)
        if y.shape[-2:] != (symbols, size):
            raise ValueError(f"y must have shape [..., {symbols}, {size}], got {list(y.shape)}")


def plain_iterations(somap: SOMAPLike, decoder: str) -> int:
    """For how many of the first iterations the stock SOMAP's kernel may stand in for this one."""
    if runs_as(somap, SOMAP):
        return MAX_ITERATIONS
    return FIRST_REFINED[decoder] if runs_as(somap, RefiningSOMAP) else 0


def call_somap(
    somap: SOMAPLike, observation: Observation, table: Tensor, v: Tensor, at: int, state: State
) -> tuple[Tensor, State]:
    """Returns the saturated extrinsic messages of the iteration `at`, and the next state."""
    if runs_as(somap, RefiningSOMAP):  # whose messages need no checks
        return somap(observation, table, v, at, state)
    output = somap(observation, table, saturate(v), at, state)
    owner = f"the somap {name_of(somap)}"
    z, state = _unpacked(owner, output, "extrinsic", "state")
    return saturate(_logs_like(v, f"the extrinsic of {owner}", z)), state


def call_decoder(
    decoder: DecoderLike, k: int, channel: Tensor, state: State, **weights: Tensor
) -> tuple[Tensor, Tensor, State]:
    """Runs one step. Returns the k posteriors, the codeword's extrinsics, and the next state."""
    output, owner = decoder.step(channel, state, **weights), f"the decoder {name_of(decoder)}"
    posterior, extrinsic, state = _unpacked(owner, output, "posterior", "extrinsic", "state")
    posterior = _logs_like(channel[:, :1].expand(-1, k, -1), f"the posterior of {owner}", posterior)
    return posterior, _logs_like(channel, f"the extrinsic of {owner}", extrinsic), state


def call_convergence_test(decoder: object, state: State, llr: Tensor) -> Tensor | None:
    """Returns which frames have converged, or None if the decoder has no test of its own."""
    if not hasattr(decoder, "has_converged"):
        return None
    done, what = decoder.has_converged(state), f"has_converged of the decoder {name_of(decoder)}"
    check_output(what, done, llr.shape[:1], llr.device)
    if done.dtype != torch.bool:
        raise ValueError(f"{what} must return booleans, got {done.dtype}")
    return done


def call_receiver(receiver: ReceiverLike, observation: Observation, truth: Tensor) -> Tensor:
    """LLRs in the shape of the true bits, from a receiver that can only be called as a whole."""
    output, what = receiver(*observation), f"the LLRs of the receiver {name_of(receiver)}"
    llr = getattr(output, "llr", output) if isinstance(output, tuple) else output
    return _logs(what, llr, truth.shape, truth.device)  # type: ignore[arg-type]


def _unpacked(owner: str, output: object, *names: str) -> Sequence[Tensor]:
    """Checks that a part returned one value for each of the names."""
    if not isinstance(output, tuple | list) or len(output) != len(names):
        given = f"{len(output)} values" if isinstance(output, tuple | list) else name_of(output)
        raise ValueError(f"{owner} must return ({', '.join(names)}), got {given}")
    return output


def _logs(
    what: str, x: Tensor, shape: Sequence[int | EllipsisType], device: torch.device
) -> Tensor:
    """Checks LLRs or log-likelihoods, and returns them in at least float32."""
    check_output(what, x, shape, device)
    if not x.is_floating_point():
        raise ValueError(f"{what} must hold floating-point log values, got {x.dtype}")
    return as_llrs(what, x)


def _logs_like(expected: Tensor, what: str, x: Tensor) -> Tensor:
    """As `_logs`, with the shape, device and precision of `expected`."""
    return _logs(what, x, expected.shape, expected.device).to(expected.dtype)
