from math import comb, exp

import pytest
import torch
from support import seeded

from twrc_torch import TerminalReceiver, Transmitter, TwoSourceChannel


def symbol_error_rate(order, snr, fading):
    def term(i):
        return exp(-i * snr / (i + 1)) / (i + 1) if fading == "unit" else 1 / (1 + i + i * snr)

    return sum((-1) ** (i + 1) * comb(order - 1, i) * term(i) for i in range(1, order))


@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize(("fading", "snr"), [("unit", 6.0), ("rayleigh", 30.0)])
def test_uncoded_fsk_matches_its_closed_form(order, fading, snr):
    transmitter = Transmitter(order, 600, encoder="uncoded")
    bits = torch.randint(2, (1000, 600), generator=seeded())
    tones = transmitter(bits)
    y, _ = TwoSourceChannel(order, fading, energy=(1, 0))(tones, tones, 1 / snr, 0)
    receiver, expected = (
        TerminalReceiver(transmitter, fading=fading),
        symbol_error_rate(order, snr, fading),
    )
    assert (receiver.table(y, 1 / snr).argmax(-1) != tones).float().mean().item() == pytest.approx(
        expected, rel=0.03
    )
    ber = (receiver(y, 1 / snr).bits != bits).float().mean().item()
    assert ber == pytest.approx(expected * order / 2 / (order - 1), rel=0.04)


def test_coherent_binary_fsk_matches_its_closed_form():
    transmitter, bits = (
        Transmitter(2, 600, encoder="uncoded"),
        torch.randint(2, (1000, 600), generator=seeded()),
    )
    y, gains = TwoSourceChannel(2, energy=(1, 0))(bits, bits, 0.1, 0)
    ber = (
        (TerminalReceiver(transmitter, "full")(y, 0.1, gains[..., :1]).bits != bits).float().mean()
    )
    assert ber.item() == pytest.approx((1 - (10 / 12) ** 0.5) / 2, rel=0.02)
