import pytest
import torch
from support import seeded

from twrc_torch import Transmitter
from twrc_torch import functional as F


def test_first_bit_is_most_significant_and_padding_is_zero():
    assert F.bits_to_tones(torch.tensor([1, 0, 0, 0, 1, 1, 1]), 8).tolist() == [4, 3, 4]


@pytest.mark.parametrize("order", [2**bits for bits in range(1, 9)])
@pytest.mark.parametrize(("k", "n"), [(40, 44), (41, 135), (97, 1000)])
def test_kernel_equals_torch_and_is_linear(kernels, order, k, n):
    bits = torch.randint(2, (2, 11, k), generator=seeded())
    tones = Transmitter(order, k, n, backend=kernels)(bits)
    plain = Transmitter(order, k, n, backend="torch")
    assert torch.equal(tones, plain(bits))
    assert torch.equal(tones[0] ^ tones[1], plain(bits[0] ^ bits[1]))


def test_noise_density_counts_the_padded_symbol():
    assert Transmitter(8, 1229, 2048).noise_density(10) == pytest.approx(683 / 1229 / 10)


def test_state_dict_carries_the_interleaver_and_is_checked():
    first, second = Transmitter(4, 40, 80), Transmitter(4, 40, 80, interleaver_seed=1)
    bits = torch.randint(2, (40,), generator=seeded())
    assert not torch.equal(first(bits), second(bits))
    second.load_state_dict(first.state_dict())
    assert torch.equal(first(bits), second(bits))
    with pytest.raises(ValueError, match="positions must be whole numbers from 0 to 131"):
        second.load_state_dict(Transmitter(4, 60, 80).state_dict())


@pytest.mark.parametrize("order", [0, 1, 6, 512, 4.0])
def test_bad_order(order):
    with pytest.raises(ValueError, match=f"power of two from 2 to 256, got {order}"):
        Transmitter(order, 40)
