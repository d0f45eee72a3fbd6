import pytest
import scipy.stats
import torch
from torch.testing import assert_close

from twrc_torch.kernels.randomness import Draws, threefry


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # known answers published with the Random123 library
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert tuple(int(word) for word in threefry(key, *torch.tensor(counter))) == expected


def test_kernels_equal_torch(kernels):
    frames, device = range(2**32 - 3, 2**32), torch.get_default_device()
    kernel, plain = (Draws("s", frames, device, backend) for backend in (kernels, "torch"))
    assert torch.equal(kernel.words("w", 301), plain.words("w", 301))
    for size in (1, 31, 32, 33, 2458, 5000):
        assert torch.equal(kernel.bits("b", size), plain.bits("b", size))
    assert_close(kernel.normal("n", 301, 3), plain.normal("n", 301, 3), atol=3e-6, rtol=0)


def test_a_frame_does_not_depend_on_its_batch():
    assert torch.equal(
        Draws("s", range(9)).normal("n", 50)[7:], Draws("s", range(7, 9)).normal("n", 50)
    )


def test_distributions():
    draws = Draws("s", range(200))
    z = draws.normal("n", 1000).flatten()
    assert scipy.stats.kstest(z.abs() ** 2, "expon").pvalue > 0.01
    assert scipy.stats.kstest(z.imag * 2**0.5, "norm").pvalue > 0.01
    assert scipy.stats.kstest(draws.uniform("u", 1000).flatten(), "uniform").pvalue > 0.01
    assert (z * draws.normal("other", 1000).flatten().conj()).mean().abs() < 0.01
    assert abs(draws.bits("b", 1001).float().mean() - 0.5) < 0.005
