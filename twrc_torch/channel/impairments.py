"""What the paper's channel leaves out: offsets, bursts and imperfect gain estimates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from twrc_torch import _allowed
from twrc_torch._checks import as_noise_density
from twrc_torch.algorithms.waveforms import phasor
from twrc_torch.channel import continuous
from twrc_torch.channel.continuous import Continuous, Pair, check_range, is_used, number_of
from twrc_torch.kernels.randomness import Draws

# The settings with a value for each terminal, and the largest size of each.
_PAIRS = {"frequency_offset": _allowed.MAX_OFFSET, "deviation_error": _allowed.MAX_DEVIATION_ERROR}


def leakage(offset: Tensor, order: int, start: Continuous = 0.0, stop: Continuous = 1.0) -> Tensor:
    """The weight [..., q, m] with which tone q, shifted by `offset` [...], reaches filter m.

    It is the integral of exp(j2πdt), d = q + offset - m, from `start` to `stop` of the symbol:
    exp(jπd) sinc(d) for a whole one.
    """
    tone = torch.arange(order, dtype=offset.dtype, device=offset.device)
    d = tone.unsqueeze(-1) - tone + offset.unsqueeze(-1).unsqueeze(-1)
    return phasor(d * (start + stop) / 2) * ((stop - start) * torch.sinc(d * (stop - start)))


@dataclass(frozen=True)
class Impairments:
    """Departures from the ideal channel, for `TwoSourceChannel`.

    Each may be a tensor or a Parameter. The channel is differentiable in all but
    `burst_probability`.

    Args:
        frequency_offset: each terminal's carrier offset, in tone spacings.
        offset_spread: adds to each a uniform draw within ± this, new for every frame.
        timing_offset: the second terminal's delay in symbols; from 0 to 1, unless the channel is
            `unaligned`.
        burst_probability: the share of symbols that interference hits, on all tones.
        burst_db: the density of that interference over N0; it adds to the noise.
        gain_error: the variance of the error in the reported gains, over each terminal's energy.
        phase_noise: each terminal's phase takes a Gaussian step of this many radians RMS a symbol.
        timing_spread: adds to the delay a uniform draw within ± this, new for every frame. It and
            the next two need an `unaligned` channel.
        gaussian_bt: the terminals send GFSK, with a filter of this bandwidth-time product.
        deviation_error: each terminal's tones lie further from their centre by this share.

    >>> from twrc_torch import Impairments, TwoSourceChannel
    >>> channel = TwoSourceChannel(4, impairments=Impairments(frequency_offset=(0.2, -0.2)))
    >>> channel.impairments.has_offsets
    True
    """

    frequency_offset: Pair = (0.0, 0.0)
    offset_spread: Continuous = 0.0
    timing_offset: Continuous = 0.0
    burst_probability: Continuous = 0.0
    burst_db: Continuous = 20.0
    gain_error: Continuous = 0.0
    phase_noise: Continuous = 0.0
    timing_spread: Continuous = 0.0
    gaussian_bt: Continuous | None = None
    deviation_error: Pair = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name, most in _PAIRS.items():
            if not getattr(pair := getattr(self, name), "ndim", 1) or len(pair) != 2:
                raise ValueError(f"{name} must be two numbers, got {pair}")
            for value in pair:
                check_range(name, value, -most, most)
        if self.gaussian_bt is not None:
            check_range("gaussian_bt", self.gaussian_bt, *_allowed.GAUSSIAN_BTS)
        check_range("offset_spread", self.offset_spread, 0, _allowed.MAX_OFFSET)
        check_range("timing_offset", self.timing_offset, -_allowed.MAX_DELAY, _allowed.MAX_DELAY)
        check_range("timing_spread", self.timing_spread, 0, _allowed.MAX_DELAY)
        check_range("burst_probability", self.burst_probability, 0, 1)
        check_range("burst_db", self.burst_db, -100, 100)
        check_range("gain_error", self.gain_error, 0, 100)
        check_range("phase_noise", self.phase_noise, 0, _allowed.MAX_PHASE_NOISE)

    def numbers(self) -> dict[str, Any]:
        """The settings as plain numbers, like the options of the same names."""
        given = vars(Impairments()) | vars(self)
        pairs = {name: tuple(map(number_of, given.pop(name))) for name in _PAIRS}
        return pairs | {name: x if x is None else number_of(x) for name, x in given.items()}

    def check_aligned(self) -> None:
        """Refuses what matched filters cannot show."""
        check_range("without unaligned, timing_offset", self.timing_offset, 0, 1)
        departures = self.timing_spread, *self.deviation_error
        if self.gaussian_bt is not None or any(map(is_used, departures)):
            raise ValueError("timing_spread, gaussian_bt and deviation_error need unaligned")

    @property
    def burst_ratio(self) -> Continuous:
        """The noise density in a burst, over N0."""
        return 1 + 10 ** (self.burst_db / 10)

    @property
    def has_offsets(self) -> bool:
        """Whether a tone leaks into the other tones' filters."""
        return self._has_carrier_offsets or is_used(self.timing_offset)

    @property
    def _has_carrier_offsets(self) -> bool:
        return any(map(is_used, (*self.frequency_offset, self.offset_spread)))

    def draw_noise(
        self, n0: Continuous, like: Tensor, shape: Sequence[int], draws: Draws
    ) -> Tensor:
        """The noise [frames, symbols, D] for y of that shape, in the complex type of `like`."""
        symbols, size = shape[-2:]
        density = as_noise_density(n0, like.real, shape[:-1])
        density = density.expand(shape[:-1]).reshape(-1, symbols, 1) if density.dim() else density
        deviation = self.noise_density(density, draws, symbols).sqrt()
        return draws.normal("noise", symbols, size).to(like) * deviation

    def noise_density(self, n0: Tensor, draws: Draws, symbols: int) -> Tensor:
        if not is_used(self.burst_probability):
            return n0
        if continuous.needs_derivative(self.burst_probability):
            raise ValueError(
                "the channel has no gradient for burst_probability, since a symbol is either hit "
                "or not; detach it"
            )
        hit = draws.uniform("bursts", symbols, 1) < self.burst_probability
        return torch.where(hit, n0 * self.burst_ratio, n0)

    def offsets(self, draws: Draws, dtype: torch.dtype = torch.float32) -> Tensor:
        """Each terminal's carrier offset [frames, 2]."""
        spread = self.offset_spread * (2 * draws.uniform("offsets", 2).to(dtype) - 1)
        pairs = zip(self.frequency_offset, spread.unbind(1), strict=True)
        return torch.stack([fixed + drawn for fixed, drawn in pairs], dim=1)

    def turned(self, gains: Tensor, draws: Draws, by_offsets: bool) -> Tensor:
        """Gains [frames, symbols, 2] with phase noise, and perhaps turning with the carriers."""
        by_offsets = by_offsets and self._has_carrier_offsets
        if not (by_offsets or is_used(self.phase_noise)):
            return gains
        steps = gains.new_zeros(gains.shape, dtype=torch.float64)  # in turns
        if by_offsets:
            steps = steps + self.offsets(draws, torch.float64).unsqueeze(1)
        if is_used(self.phase_noise):
            jitter = draws.normal("phase noise", *gains.shape[1:]).to(gains.dtype).real
            steps = steps + self.phase_noise / (math.sqrt(2) * math.pi) * jitter
        return gains * phasor((steps.cumsum(1) - steps[:, :1]).frac().to(gains.real.dtype))

    def add_signals(
        self, noise: Tensor, tones: Sequence[Tensor], gains: Tensor, draws: Draws
    ) -> Tensor:
        """Adds each terminal's tones [frames, symbols] or vectors to [frames, symbols, D].

        The gains are [frames, symbols, terminals]. A vector holds the amplitudes of D tones.
        """
        if not self.has_offsets:
            for signal, gain in zip(tones, gains.split(1, dim=-1), strict=True):
                if signal.is_complex():
                    noise = noise + gain * signal
                else:
                    noise = noise.scatter_add(-1, signal.unsqueeze(-1), gain)
            return noise
        # Near an offset of 0, float32 has too few digits for the slope of sinc.
        shifts = (*self.frequency_offset, self.offset_spread, self.timing_offset)
        is_wide = any(map(continuous.needs_derivative, shifts))
        offsets = self.offsets(draws, torch.float64 if is_wide else noise.real.dtype)
        for terminal, (signal, gain) in enumerate(zip(tones, gains.unbind(-1), strict=True)):
            delay = self.timing_offset if terminal else 0.0
            part = signal, gain, offsets.select(1, terminal), noise.shape[-1], delay
            noise = noise + _part_of_symbol(*part, late=False)
            if is_used(delay):  # the end of the symbol before, of which the first has none
                earlier = _part_of_symbol(*part, late=True)
                noise = noise + torch.nn.functional.pad(earlier, (0, 0, 1, -1))
        return noise

    def reported(self, gains: Tensor, energy: Tensor, draws: Draws) -> Tensor:
        """What the relay is told of the gains [frames, symbols, terminals]."""
        if not is_used(self.gain_error):
            return gains
        continuous.check_smooth("gain_error", self.gain_error, 0)
        error = draws.normal("gain errors", gains.shape[1], 2)[..., : len(energy)]
        return gains + error * (continuous.root(self.gain_error) * energy.sqrt())


def _part_of_symbol(
    signal: Tensor, gain: Tensor, offset: Tensor, tones: int, delay: Continuous, late: bool
) -> Tensor:
    """What a delayed symbol puts in the filters of its own interval or, if `late`, of the next."""
    frequency = torch.arange(tones, device=signal.device) + offset.unsqueeze(-1)
    weights = leakage(offset, tones, *((0.0, delay) if late else (delay, 1.0)))
    weights = (weights * phasor(frequency * (float(late) - delay)).unsqueeze(-1)).to(gain.dtype)
    if signal.is_complex():
        return gain.unsqueeze(-1) * (signal @ weights)
    return gain.unsqueeze(-1) * weights.gather(1, signal.unsqueeze(-1).expand(-1, -1, tones))
