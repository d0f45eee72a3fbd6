import pytest
import torch
from support import received, seeded

from twrc_torch import Impairments, TwoSourceChannel
from twrc_torch.receive.levels import estimate_levels

pytestmark = pytest.mark.cpu  # files are levelled there


def through(channel, terminals=2, n0=0.03, frames=6):
    tones = torch.randint(channel.order, (2, frames, 1024), generator=seeded())
    return channel(tones[0], tones[1] if terminals == 2 else None, n0, 0)


@pytest.mark.parametrize(("order", "ebn0"), [(2, 17), (4, 13), (4, 8), (4, 50), (16, 10), (256, 7)])
@pytest.mark.parametrize("energy", [(1.0, 1.0), (1.6, 0.4)])
def test_levels_are_recovered(order, ebn0, energy):
    _, y, n0, _, _ = received(order, k=1229, n=2048, ebn0=ebn0, frames=12, energy=energy)
    noise, energies, _ = estimate_levels(y * 1e-4)
    assert noise.mean().item() * 1e8 == pytest.approx(n0, rel=0.1)
    assert (energies.mean(0) * 1e8).tolist() == pytest.approx(energy, abs=0.16)


@pytest.mark.parametrize(
    ("order", "terminals", "impairments"),
    [
        (4, 2, {"frequency_offset": (0.25, -0.25)}),
        (4, 2, {"frequency_offset": (0.3, 0.3)}),
        (4, 2, {"burst_probability": 0.1}),
        (4, 2, {"burst_probability": 0.1, "frequency_offset": (0.2, -0.3)}),
        (8, 2, {"frequency_offset": (0.25, -0.1)}),
        (4, 1, {"frequency_offset": (0.3, 0)}),
        (2, 1, {"burst_probability": 0.05}),
    ],
)
def test_they_hold_under_offsets_and_bursts(order, terminals, impairments):
    y, _ = through(TwoSourceChannel(order, impairments=Impairments(**impairments)), terminals)
    noise, energies, _ = estimate_levels(y, terminals)
    assert noise.mean().item() == pytest.approx(0.03, rel=0.2)
    assert energies.mean(0).tolist() == pytest.approx([1] * terminals, abs=0.15)


def test_static_gains_are_recovered_frame_by_frame():
    y, gains = through(TwoSourceChannel(4, "clarke", doppler=0), n0=0.003, frames=12)
    noise, energies, _ = estimate_levels(y)
    true = gains[:, 0].abs().square().sort(descending=True).values
    assert noise.tolist() == pytest.approx([0.003] * 12, rel=0.25)
    assert ((energies - true).abs() < 0.2 * true.sum(-1, keepdim=True)).all()


def test_lost_symbols_do_not_count():
    y, _ = through(TwoSourceChannel(4))
    y[:, 100:600] = 0
    noise, energies, _ = estimate_levels(y)
    assert (noise.mean().item(), energies.mean().item()) == pytest.approx((0.03, 1), rel=0.1)


def test_silence_stays_finite():
    noise, energies, disturbance = estimate_levels(torch.zeros(1, 20, 4, dtype=torch.complex64))
    assert (noise > 0).all() and energies.isfinite().all() and (disturbance > 0).all()
