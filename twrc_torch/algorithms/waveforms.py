"""FSK and GFSK at any instants. Times are in symbols, and frequencies in symbol rates."""

import math

import torch
from torch import Tensor


def phasor(turns: Tensor) -> Tensor:
    return torch.complex((2 * math.pi * turns).cos(), (2 * math.pi * turns).sin())


def rounded_corner(time: Tensor, bt: Tensor) -> Tensor:
    """What GFSK's filter adds to the phase, in turns, near a step of 1 in the frequency.

    The phase is a ramp that starts at time 0, and the filter is a Gaussian of deviation σ.
    """
    sigma = math.sqrt(math.log(2)) / (2 * math.pi * bt)
    x = time.abs() / sigma
    return sigma * ((-x.square() / 2).exp() / math.sqrt(2 * math.pi) - x * torch.special.ndtr(-x))


def sampled_tones(
    frequencies: Tensor,
    gains: Tensor,
    times: Tensor,
    phases: Tensor | None = None,
    bt: Tensor | None = None,
    is_smooth: bool = False,
) -> Tensor:
    """Samples the symbols [..., symbols] at `times` [..., samples]. Outside them there is silence.

    Args:
        phases: at which each symbol starts, in turns. Default: zero.
        bt: the bandwidth-time product of GFSK's filter, which reaches two symbols each way.
        is_smooth: the gains are those at the symbols' middles, and move along parabolas.
    """
    symbol, last = times.detach().floor(), frequencies.shape[-1] - 1

    def near(x: Tensor, later: int = 0) -> Tensor:
        return x.gather(-1, (symbol.long() + later).clamp(0, last))

    within, gain = times - symbol, near(gains)
    turns = near(frequencies) * within + (0 if phases is None else near(phases))
    if bt is not None:
        steps = {x: near(frequencies, x) - near(frequencies, x - 1) for x in range(-1, 3)}
        turns = turns + sum(step * rounded_corner(within - x, bt) for x, step in steps.items())
    if is_smooth:
        x, before, after = (within - 0.5).to(gain.real.dtype), near(gains, -1), near(gains, 1)
        gain = gain + x / 2 * (after - before + x * (after + before - 2 * gain))
    angle = (turns.frac() * math.tau).to(gain.real.dtype)
    return torch.complex(angle.cos(), angle.sin()) * gain * ((symbol >= 0) & (symbol <= last))


def added_tones(
    y: Tensor,
    frequencies: Tensor,
    gains: Tensor,
    starts: Tensor,
    phases: Tensor,
    bt: Tensor | None,
    is_smooth: bool,
) -> Tensor:
    """Adds the terminals' symbols [frames, terminals, symbols] to y [frames, rows, S].

    They start at `starts` [frames, terminals], in rows. Each sample lies in the middle of its
    interval, and a symbol of gain 1 has the energy 1.
    """
    rows, size = y.shape[1:]
    middles = torch.arange(rows * size, dtype=starts.dtype, device=y.device) + 0.5
    times = middles / size - starts.unsqueeze(-1)
    signals = sampled_tones(frequencies, gains, times, phases, bt, is_smooth)
    return y + signals.sum(1).view_as(y) / math.sqrt(size)
