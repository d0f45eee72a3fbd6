"""What the paper's channel leaves out: offsets, bursts and imperfect gain estimates."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_OFFSET, MAX_PHASE_NOISE, check_number
from twrc_torch._randomness import Draws


def leakage(offset: Tensor, order: int, start: float = 0.0, stop: float = 1.0) -> Tensor:
    """The weight [..., q, m] with which tone q, shifted by `offset` [...], reaches filter m.

    It is the integral of exp(j2πdt), d = q + offset - m, from `start` to `stop` of the symbol:
    exp(jπd) sinc(d) for a whole one.
    """
    tone = torch.arange(order, dtype=offset.dtype, device=offset.device)
    d = tone.unsqueeze(-1) - tone + offset.unsqueeze(-1).unsqueeze(-1)
    return _phasor(d * (start + stop) / 2) * ((stop - start) * torch.sinc(d * (stop - start)))


def _phasor(turns: Tensor) -> Tensor:
    return torch.complex((2 * math.pi * turns).cos(), (2 * math.pi * turns).sin())


@dataclass(frozen=True)
class Impairments:
    """Departures from the ideal channel, for `TwoSourceChannel`.

    Args:
        frequency_offset: each terminal's carrier offset, in tone spacings.
        offset_spread: adds to each a uniform draw within ± this, new for every frame.
        timing_offset: the second terminal's delay, as a fraction of a symbol.
        burst_probability: the share of symbols that interference hits, on all tones.
        burst_db: the density of that interference over N0; it adds to the noise.
        gain_error: the variance of the error in the reported gains, over each terminal's energy.
        phase_noise: each terminal's phase takes a Gaussian step of this many radians RMS a symbol.

    >>> from twrc_torch import Impairments, TwoSourceChannel
    >>> channel = TwoSourceChannel(4, impairments=Impairments(frequency_offset=(0.2, -0.2)))
    >>> channel.impairments.has_offsets
    True
    """

    frequency_offset: tuple[float, float] = (0.0, 0.0)
    offset_spread: float = 0.0
    timing_offset: float = 0.0
    burst_probability: float = 0.0
    burst_db: float = 20.0
    gain_error: float = 0.0
    phase_noise: float = 0.0

    def __post_init__(self) -> None:
        if len(self.frequency_offset) != 2:
            raise ValueError(f"frequency_offset must be two numbers, got {self.frequency_offset}")
        for offset in self.frequency_offset:
            check_number("frequency_offset", offset, -MAX_OFFSET, MAX_OFFSET)
        check_number("offset_spread", self.offset_spread, 0, MAX_OFFSET)
        check_number("timing_offset", self.timing_offset, 0, 1)
        check_number("burst_probability", self.burst_probability, 0, 1)
        check_number("burst_db", self.burst_db, -100, 100)
        check_number("gain_error", self.gain_error, 0, 100)
        check_number("phase_noise", self.phase_noise, 0, MAX_PHASE_NOISE)

    @property
    def burst_ratio(self) -> float:
        """The noise density in a burst, over N0."""
        return 1 + 10 ** (self.burst_db / 10)

    @property
    def has_offsets(self) -> bool:
        """Whether a tone leaks into the other tones' filters."""
        return bool(any(self.frequency_offset) or self.offset_spread or self.timing_offset)

    def noise_density(self, n0: Tensor, draws: Draws, symbols: int) -> Tensor:
        if not self.burst_probability:
            return n0
        hit = draws.uniform("bursts", symbols, 1) < self.burst_probability
        return torch.where(hit, n0 * self.burst_ratio, n0)

    def offsets(self, draws: Draws, dtype: torch.dtype = torch.float32) -> Tensor:
        """Each terminal's carrier offset [frames, 2]."""
        spread = self.offset_spread * (2 * draws.uniform("offsets", 2).to(dtype) - 1)
        pairs = zip(self.frequency_offset, spread.unbind(1), strict=True)
        return torch.stack([fixed + drawn for fixed, drawn in pairs], dim=1)

    def turned(self, gains: Tensor, draws: Draws, by_offsets: bool) -> Tensor:
        """Gains [frames, symbols, 2] with phase noise, and perhaps turning with the carriers."""
        by_offsets = by_offsets and bool(any(self.frequency_offset) or self.offset_spread)
        if not (by_offsets or self.phase_noise):
            return gains
        steps = gains.new_zeros(gains.shape, dtype=torch.float64)  # in turns
        if by_offsets:
            steps = steps + self.offsets(draws, torch.float64).unsqueeze(1)
        if self.phase_noise:
            jitter = draws.normal("phase noise", *gains.shape[1:]).real
            steps = steps + self.phase_noise / (math.sqrt(2) * math.pi) * jitter
        return gains * _phasor((steps.cumsum(1) - steps[:, :1]).frac().float())

    def add_signals(self, noise: Tensor, tones: Tensor, gains: Tensor, draws: Draws) -> Tensor:
        """Adds signals with tones and gains [frames, symbols, 2] to [frames, symbols, M]."""
        if not self.has_offsets:
            return noise.scatter_add(-1, tones, gains)
        offsets = self.offsets(draws, noise.real.dtype)
        for terminal, (tone, gain) in enumerate(
            zip(tones.unbind(-1), gains.unbind(-1), strict=True)
        ):
            offset = offsets.select(1, terminal)
            delay = self.timing_offset * terminal
            noise = noise + _part_of_symbol(tone, gain, offset, noise.shape[-1], delay, late=False)
            if delay:  # the end of the symbol before, of which the first has none
                earlier = _part_of_symbol(tone, gain, offset, noise.shape[-1], delay, late=True)
                noise = noise + torch.nn.functional.pad(earlier, (0, 0, 1, -1))
        return noise

    def reported(self, gains: Tensor, energy: Tensor, draws: Draws) -> Tensor:
        if not self.gain_error:
            return gains
        error = draws.normal("gain errors", *gains.shape[1:])
        return gains + error * (self.gain_error * energy).sqrt()


def _part_of_symbol(
    tone: Tensor, gain: Tensor, offset: Tensor, order: int, delay: float, late: bool
) -> Tensor:
    """What a delayed symbol puts in the filters of its own interval or, if `late`, of the next."""
    frequency = torch.arange(order, device=tone.device) + offset.unsqueeze(-1)
    weights = leakage(offset, order, *((0.0, delay) if late else (delay, 1.0)))
    weights = weights * _phasor(frequency * (late - delay)).unsqueeze(-1)
    return gain.unsqueeze(-1) * weights.gather(1, tone.unsqueeze(-1).expand(-1, -1, order))
