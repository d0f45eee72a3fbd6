import pytest
import torch
from support import received

from twrc_torch.demodulation.estimation import estimate_levels


@pytest.mark.parametrize(("order", "ebn0"), [(2, 17), (4, 13), (4, 8), (4, 50), (16, 10), (256, 7)])
@pytest.mark.parametrize("energy", [(1.0, 1.0), (1.6, 0.4)])
def test_levels_are_recovered(order, ebn0, energy):
    _, y, n0, _, _ = received(order, k=1229, n=2048, ebn0=ebn0, frames=12, energy=energy)
    noise, energies = estimate_levels(y.abs().double() ** 2 * 1e-8)
    assert noise.mean().item() * 1e8 == pytest.approx(n0, rel=0.1)
    assert (energies.mean(0) * 1e8).tolist() == pytest.approx(energy, abs=0.16)


def test_silence_stays_finite():
    noise, energies = estimate_levels(torch.zeros(1, 20, 4, dtype=torch.float64))
    assert (noise > 0).all() and energies.isfinite().all()
