"""What takes the SOMAP's place for unaligned terminals: the chain, and what it assumes.

            ┌──────────┐   a prior for each gain    ┌───────┐ ──▶ each tone's likelihood
            │ smoother │ ─────────────────────────▶ │ chain │
            └──────────┘ ◀───────────────────────── └───────┘ ◀── the decoders' LLRs
                          a likelihood of each gain

In slow fading a Kalman smoother tells each symbol what all the others say of its terminal's gain.
That exchange is expectation propagation. The state x holds the gain and its slope, scaled so that
both have the terminal's energy E. Backwards in time the same holds with Aᴴ in place of A:

    x[t] = A x[t - 1] + noise,     noise ~ CN(0, E (I - A Aᴴ))

The noise that the chain assumes must include its own model's error, such as an untold GFSK filter.
So each frame has a `doubt`, the factor by which the noise seems to exceed N0. It is 1 while the
samples fit the model. A model's error grows with the signal, so louder rows get more of the doubt.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.tone_chain import Pieces, chain_pass

_PITCH, _DAMPING = 0.75, 0.33  # of the oscillator that stands in for Clarke's spectrum
_RENEWAL = 0.7  # the share of the chain's new likelihood of a gain; the rest is the old one
_CHANCE = 4.0  # standard deviations of the misfit, up to which N0 is believed
_HIDDEN = 0.42  # of a model's error, the share that passes for other gains and tones
_SLOWEST_FALL = 0.85  # of the doubt in a step, so that the gains do not settle too soon


class Chained(NamedTuple):
    """All that the chain is told of some frames."""

    pieces: Pieces
    starts: Tensor  # [frames, terminals], the row in which each starts
    amplitude: Tensor  # [frames, terminals], √E
    loudness: Tensor  # [frames, rows], each row's power over the mean
    first_doubt: Tensor  # [frames]
    motion: Tensor | None  # A, complex [frames, terminals, 2, 2], if the gains are to be followed
    gains: Tensor | None  # [frames, symbols, terminals], if they are known
    samples: int  # in a frame
    block: int  # after every so many symbols the gains start anew


def chain_step(
    seen: Chained, v: Tensor, pull: Tensor, precision: Tensor, doubt: Tensor
) -> tuple[Tensor, ...]:
    """From LLRs v [frames, symbols, terminals, mu] to the tones' extrinsic log-likelihoods.

    The other three arguments are the state, and their next values follow in the result. `pull` and
    `precision` give each gain's likelihood as in `absorb`, and are zero at first.
    """
    nothing = torch.zeros_like(precision)
    gains = nothing + 0j, nothing + seen.amplitude.unsqueeze(1)
    if seen.gains is not None:
        gains = seen.gains, nothing
    if seen.motion is not None:
        gains = gains_from_others(pull, precision, seen.motion, seen.amplitude, seen.block)
    of_rows = 1 + (doubt.unsqueeze(-1) - 1) * seen.loudness
    tones, *news, misfit = chain_pass(seen.pieces, seen.starts, v, *gains, of_rows)
    if seen.motion is not None:
        pull, precision = pull.lerp(news[0], _RENEWAL), precision.lerp(news[1], _RENEWAL)
    usual = (seen.samples + _CHANCE * math.sqrt(seen.samples)) * (1 - _HIDDEN * (1 - 1 / doubt))
    return tones, pull, precision, (doubt * (misfit / usual).clamp_min(_SLOWEST_FALL)).clamp_min(1)


def oscillator(doppler: Tensor) -> Tensor:
    """The matrix A [..., 2, 2] for a Doppler frequency [...] in cycles a symbol."""
    rates = doppler.new_tensor([[0, 1], [-1, -2 * _DAMPING]]) * (2 * math.pi * _PITCH)
    return torch.linalg.matrix_exp(doppler.abs()[..., None, None] * rates)


def gains_from_others(
    pull: Tensor, precision: Tensor, motion: Tensor, amplitude: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each gain [frames, symbols, terminals]."""
    amplitude, symbols = amplitude.unsqueeze(1), torch.arange(pull.shape[1], device=pull.device)
    told = (x[..., None, None] for x in (pull * amplitude, precision * amplitude.square()))
    motions = motion.unsqueeze(1) * (symbols % block > 0).view(-1, 1, 1, 1)  # into each symbol
    onward = torch.cat([motions.roll(-1, 1), motions.mH.flip(1)])  # both directions as one batch
    both = (torch.cat([x, x.flip(1)]).unbind(1) for x in told)

    # Kalman's filter, for E = 1. Each forecast is a covariance with its mean beside it.
    unit = torch.eye(2, dtype=pull.dtype, device=pull.device).expand_as(onward[:, 0])
    mean, spread, forecasts = 0 * unit[..., :1], unit, []
    for own_pull, own_precision, step in zip(*both, onward.unbind(1), strict=True):
        forecasts.append(torch.cat([spread, mean], dim=-1))
        weight = spread[..., :1] / (1 + own_precision * spread[..., :1, :1].real)
        mean = step @ (mean + weight * (own_pull - own_precision * mean[..., :1, :]))
        spread = spread - own_precision * weight * spread[..., :1, :]
        spread = step @ spread @ step.mH + (unit - step @ step.mH)

    # The two directions multiply, and the prior that both hold counts once.
    spread, mean = torch.stack(forecasts, dim=1).split(2, dim=-1)
    sharpness = torch.linalg.inv_ex(spread).inverse
    early, late = torch.cat([sharpness, sharpness @ mean], dim=-1).chunk(2)
    sharpness, pulls = (early + late.flip(1)).split(2, dim=-1)
    spread = torch.linalg.inv_ex(sharpness - unit[0, 0]).inverse
    return amplitude * (spread @ pulls)[..., 0, 0], amplitude * spread[..., 0, 0].real.sqrt()
