"""The options of an error-rate sweep."""

from dataclasses import dataclass

from twrc_torch._randomness import MAX_FRAMES
from twrc_torch.options.fields import Options, decibel_grid, integer, number, option


@dataclass(frozen=True)
class Stopping(Options):
    """sweep"""

    ebn0: tuple[float, ...] = option(
        "12:14.25:0.25",
        decibel_grid,
        "Eb/N0 in dB: start:stop:step, one value or a comma list",
        "DB",
    )
    min_frame_errors: int = option(100, integer(1, MAX_FRAMES), "a point ends at this many")
    max_frames: int = option(1_000_000, integer(1, MAX_FRAMES), "or at this many frames")
    min_ber: float = option(
        1e-6, number(0, 1), "skip the points after one whose BER is below this; 0 runs all"
    )
    target_ber: float = option(1e-4, number(1e-15, 1), "report the Eb/N0 needed for this BER")
