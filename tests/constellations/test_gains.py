"""What the stock and shipped constellations need, on seeds that no training used."""

import pytest

from twrc_torch import ber_sweep, train

LINKS = [("chirp", 10.4), ("rayleigh-8x4", 8.7), ("rayleigh-16x4", 7.8)]


def counts_at(constellation, ebn0, frames):
    limits = {"max_frames": frames, "min_frame_errors": frames}
    results = ber_sweep(
        constellation=constellation, decoder="separate", ebn0=ebn0, seed=9, **limits
    )
    assert results.bits_per_dimension == 1229 / 4096
    return results.curve()[0][1]


@pytest.mark.parametrize(("name", "ebn0"), LINKS)
def test_the_waterfall_is_in_its_place(name, ebn0):
    assert counts_at(name, ebn0, 256).fer.low < 0.1 < counts_at(name, ebn0 - 0.5, 64).fer.low


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ebn0"), LINKS)
def test_it_needs_no_more_and_has_no_floor(name, ebn0):
    assert counts_at(name, ebn0, 4000).fer.high < 0.1
    assert all(counts_at(name, ebn0 + more, 10_000).ber.value < 1e-5 for more in (1, 3, 20))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ebn0"), LINKS[1:])
def test_a_recipe_gives_as_good_a_constellation_from_another_start(name, ebn0, tmp_path):
    assert counts_at(train(name, seed=1, out=tmp_path), ebn0, 2000).fer.value < 0.1
