import pytest
import torch

import twrc_torch as twrc

SHORT = {"k": 40, "iterations": 2, "ebn0": 14, "max_frames": 300, "min_frame_errors": 999}


class Wide(torch.nn.Module):
    """Has memory for only so many frames."""

    def __init__(self, frames):
        super().__init__()
        self.exact, self.frames = twrc.analytic_likelihood(), frames

    def forward(self, y, n0, gains):
        if len(y) > self.frames:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 9 GiB")
        return self.exact(y, n0, gains)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("sweep", [twrc.ber_sweep, twrc.exchange_sweep])
def test_the_batch_is_halved_and_the_counts_stay(emulated, backend, sweep):
    tight, ample = (sweep(**SHORT, demapper=Wide(n), backend=backend) for n in (20, 10**6))
    assert tight.points == ample.points


def test_rates_go_on_too():
    tight, ample = (
        twrc.information_rates(k=40, esn0=10, symbols=20_000, demapper=Wide(n)) for n in (9, 10**6)
    )
    assert tight.rows() == [pytest.approx(row) for row in ample.rows()]


def test_when_nothing_fits_it_says_so():
    stock = twrc.TwoSourceChannel(4)
    with pytest.raises(MemoryError, match="even for a block of 64 frames: CUDA out of memory"):
        twrc.ber_sweep(**SHORT, demapper=Wide(20), channel=lambda a, b, n0, g: stock(a, b, n0, g))
