import pytest
import torch
from support import seeded
from torch.testing import assert_close

from twrc_torch import TwoSourceChannel

TONES = torch.randint(4, (2, 200, 500), generator=seeded())


@pytest.mark.parametrize(
    ("fading", "fourth_moment"), [("rayleigh", 2), ("unit", 1), ("rician", (2 + 4 * 3 + 9) / 16)]
)
def test_gains_and_noise_have_the_stated_moments(fading, fourth_moment):
    energy = torch.tensor([0.5, 1.5])
    y, gains = TwoSourceChannel(4, fading, energy=(0.5, 1.5), rician_factor=3)(*TONES, 0.3, 0)
    power = gains.abs().flatten(0, 1) ** 2
    assert_close(power.mean(0), energy, rtol=0.015, atol=0)
    assert_close((power**2).mean(0), fourth_moment * energy**2, rtol=0.03, atol=0)
    assert gains.mean().abs() < 0.01
    signal = (torch.nn.functional.one_hot(TONES, 4) * gains.movedim(-1, 0)[..., None]).sum(0)
    assert ((y - signal).abs() ** 2).mean().item() == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(("length", "blocks"), [(None, 1), (7, 72), (1, 500)])
def test_block_fading_holds_its_gain(length, blocks):
    _, gains = TwoSourceChannel(4, "block", block_length=length)(*TONES, 1.0, 0)
    assert (gains[0, :, 0].diff() != 0).sum() + 1 == blocks


def test_randomness_comes_only_from_the_generator():
    channel, state, generator = TwoSourceChannel(4), torch.get_rng_state(), seeded()
    first, second = (channel(*TONES, 1.0, generator)[0] for _ in range(2))
    assert not torch.equal(first, second)
    assert torch.equal(first, channel(*TONES, 1.0, seeded())[0])
    assert torch.equal(state, torch.get_rng_state())


def test_double_and_gradient_in_n0():
    channel, n0 = TwoSourceChannel(4).double(), torch.tensor([[0.5], [2.0]], dtype=torch.float64)
    assert channel(*TONES[:, :2, :3], n0, 0)[0].dtype == torch.complex128
    assert torch.autograd.gradcheck(
        lambda x: channel(*TONES[:, :2, :3], x, 0)[0], n0.requires_grad_()
    )


def test_bad_input():
    with pytest.raises(ValueError, match="from 0 to 1|0 or 1, got [23]"):
        TwoSourceChannel(2)(*TONES, 1.0, 0)
    with pytest.raises(ValueError, match="positive and finite, got 0"):
        TwoSourceChannel(4)(*TONES, 0, 0)
    with pytest.raises(ValueError, match="energy must be two"):
        TwoSourceChannel(4, energy=(1, -1))


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(("order", "fading"), [(2, "block"), (4, "rayleigh"), (256, "rician")])
def test_the_kernel_gives_the_bits_of_the_composed_channel(kernels, order, fading, alone):
    tones = torch.randint(order, (7, 37, 2), generator=torch.Generator().manual_seed(0))
    sent = tones[..., 0], None if alone else tones[..., 1].contiguous()
    channel = TwoSourceChannel(order, fading, energy=(0.7, 1.9), block_length=5, backend=kernels)
    fused, composed = channel(*sent, 0.3, 5), channel(*sent, torch.tensor(0.3), 5)
    assert all(map(torch.equal, fused, composed))
    plain = TwoSourceChannel(order, fading, energy=(0.7, 1.9), block_length=5, backend="torch")
    torch.testing.assert_close(fused, plain(*sent, 0.3, 5), atol=5e-6, rtol=0)
