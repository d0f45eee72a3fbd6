import pytest
import torch
from support import randn, seeded
from torch.testing import assert_close

from twrc_torch import FSKModulator, Impairments, MatchedFilterBank, TwoSourceChannel
from twrc_torch.channel.two_source import received_samples
from twrc_torch.kernels.randomness import Draws


@pytest.mark.parametrize(
    ("impairments", "samples", "tolerance"),
    [
        ({}, 4, 1e-5),
        ({"frequency_offset": (0.25, -0.25)}, 16, 0.02),
        ({"frequency_offset": (0.25, -1.7)}, 256, 2e-4),
        (
            {"frequency_offset": (0.1, -0.3), "timing_offset": 0.375, "offset_spread": 0.2},
            256,
            2e-4,
        ),
    ],
)
def test_waveform_and_filters_agree_with_the_discrete_model(impairments, samples, tolerance):
    tones = torch.randint(4, (3, 2, 50), generator=seeded())
    draws = Draws("0", range(3), tones.device)
    channel = TwoSourceChannel(4, impairments=Impairments(**impairments))
    times = (torch.arange(50 * samples).double().expand(3, -1) + 0.5) / samples
    waveform, gains = received_samples(channel, tones.double(), times, samples, 0.0, draws)
    y, expected_gains = channel(*tones.unbind(1), 1e-20, draws)
    assert_close(gains, expected_gains)
    assert_close(
        MatchedFilterBank(4, samples)(waveform),
        y,
        atol=tolerance * gains.abs().max().item(),
        rtol=0,
    )


def test_filters_keep_the_noise_variance_and_remove_a_known_carrier():
    bank, tones = MatchedFilterBank(8), torch.arange(8)
    assert bank(randn(320_000, dtype=torch.complex64)).var().item() == pytest.approx(1, rel=0.02)
    assert_close(bank(FSKModulator(8)(tones, 2.3), 2.3), torch.eye(8) + 0j)


def test_gradcheck():
    modulator, bank = FSKModulator(4).double(), MatchedFilterBank(4).double()
    inputs = randn(1).requires_grad_(), randn(3, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda f, g: bank(modulator(torch.arange(3), f, g), f / 2), inputs
    )
