"""A transmitter for each terminal, as the separate decoder needs."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._parts import check_call, name_of
from twrc_torch.modulation.transmitter import Transmitter, bit_interleaver

_SHARED = ("order", "k", "symbols", "n", "bits_per_symbol", "codeword_length")


class TransmitterPair(nn.Module):
    """Bits [..., 2, k] to tones [..., 2, symbols]. It has the sizes that both share."""

    order: int
    k: int
    symbols: int

    def __init__(self, first: Any, second: Any) -> None:
        super().__init__()
        self.first, self.second = first, second
        for sender in (first, second):
            check_call("transmitter", sender, "bits")
        for name in _SHARED:
            values = [getattr(sender, name, None) for sender in (first, second)]
            if None in values:
                continue
            if values[0] != values[1]:
                raise ValueError(
                    f"both transmitters must have the same {name}, got {values[0]} and {values[1]}"
                )
            setattr(self, name, values[0])

    @property
    def positions(self) -> Tensor:
        return torch.stack([self.first.positions, self.second.positions])

    def forward(self, bits: Tensor) -> Tensor:
        if bits.shape[-2:] != (2, self.k):
            raise ValueError(
                f"two transmitters need the bits of both terminals, [..., 2, {self.k}]; got "
                f"{list(bits.shape)}"
            )
        return torch.stack([self.first(bits[..., 0, :]), self.second(bits[..., 1, :])], dim=-2)


def as_one(transmitter: Any) -> Any:
    """Two in a tuple or a list become a pair."""
    if not isinstance(transmitter, tuple | list):
        return transmitter
    if len(transmitter) != 2:
        raise ValueError(
            f"give one transmitter, or one for each of 2 terminals; got {len(transmitter)}"
        )
    return TransmitterPair(*transmitter)


def transmitters_in(transmitter: Any) -> list[Any]:
    if isinstance(transmitter, TransmitterPair):
        return [transmitter.first, transmitter.second]
    return [transmitter]


def of_terminal(transmitter: Any, terminal: int) -> Any:
    return (transmitters_in(transmitter) * 2)[terminal]


def with_second_interleaver(first: Any) -> TransmitterPair:
    """The second terminal sends the same bits of the same code, by the next interleaver seed."""
    if not isinstance(first, Transmitter):
        raise ValueError(
            f"decoder separate needs a Transmitter, or two; {name_of(first)} is no Transmitter"
        )
    second = copy.deepcopy(first, memo={id(first.encoder): first.encoder})
    second.interleaver_seed += 1
    order = bit_interleaver(first.n, second.interleaver_seed).to(first.positions.device)
    second.positions = first.positions.sort().values[order]
    return TransmitterPair(first, second)
