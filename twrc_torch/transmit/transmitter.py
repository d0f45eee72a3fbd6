"""A terminal's transmitter: encoder, rate matching, bit interleaver and FSK mapping."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from twrc_torch._allowed import MAX_N, bits_per_symbol, check_integer
from twrc_torch._checks import (
    check_call,
    check_indices,
    check_length,
    check_output,
    check_tensor,
    has_values,
    name_of,
    runs_as,
)
from twrc_torch._torch_internals import follows_input
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.turbo_code import TurboEncoder, rate_matching_positions
from twrc_torch.kernels import backends, bit_ops
from twrc_torch.kernels.randomness import Draws

_SHARED = ("order", "k", "symbols", "n", "bits_per_symbol", "codeword_length")  # by a pair


def bits_to_tones(bits: Tensor, order: int) -> Tensor:
    """Maps each log2 M bits to the tone with that binary number. The first bit is the highest.

    Args:
        bits: zeros and ones [..., n]. Zeros fill a last partial symbol.
        order: M, the number of tones.

    Returns:
        Tone numbers [..., symbols], int64.

    >>> import torch
    >>> from twrc_torch.functional import bits_to_tones
    >>> bits_to_tones(torch.tensor([1, 0, 0, 1, 1]), 4).tolist()
    [2, 1, 2]
    """
    width = bits_per_symbol(order)
    padded = nn.functional.pad(bits.long(), (0, -bits.shape[-1] % width))
    return (padded.unflatten(-1, (-1, width)) << _shifts(width, bits.device)).sum(-1)


def tones_to_bits(tones: Tensor, order: int) -> Tensor:
    """Tone numbers [...] to their bits [..., log2 M]."""
    return tones.unsqueeze(-1) >> _shifts(bits_per_symbol(order), tones.device) & 1


def _shifts(width: int, device: torch.device) -> Tensor:
    """The place of each of a symbol's bits in its tone number, the highest first."""
    return torch.arange(width - 1, -1, -1, device=device)


def bit_interleaver(n: int, seed: int = 0) -> Tensor:
    """The random interleaver between the encoder and the modulator: the paper's Π.

    Args:
        n: coded bits.
        seed: selects the permutation, which is the same on every machine and version of torch.

    Returns:
        A permutation [n]. The i-th bit that is sent is coded bit `permutation[i]`.

    >>> from twrc_torch.functional import bit_interleaver
    >>> sorted(bit_interleaver(5).tolist())
    [0, 1, 2, 3, 4]
    """
    check_integer("n", n, 1, MAX_N)
    draws = Draws(f"interleaver {seed}", range(1), backend="torch")
    return draws.words("order", n)[0].argsort(stable=True)


class Transmitter(nn.Module):
    """A terminal's transmitter. It maps message bits [..., k] to FSK tone numbers [..., symbols].

    It encodes, punctures or repeats, interleaves, and then sends each log2 M bits as one tone.

    Args:
        order: M, a power of two from 2 to 256.
        k: message bits in a frame.
        n: coded bits in a frame, reached by UMTS puncturing or repetition. Default: all.
        encoder: "turbo", "uncoded", an `LDPCCode`, or any module from [..., k] to
            [..., encoder.length].
        interleaver_seed: selects the bit interleaver.
        positions: for each transmitted bit, its zero-based index in the unpunctured codeword.
            This replaces `n` and the bit interleaver. Or a mask, with a 1 or True for each bit of
            the codeword that is sent; those bits then pass through the interleaver.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> from twrc_torch import Transmitter
    >>> Transmitter(order=8, k=1229, n=2048).symbols
    683
    """

    positions: Tensor
    interleaver_seed = 0

    def __init__(
        self,
        order: int,
        k: int,
        n: int | None = None,
        *,
        encoder: str | nn.Module = "turbo",
        interleaver_seed: int = 0,
        positions: Tensor | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.bits_per_symbol = bits_per_symbol(order)
        self.order, self.backend = int(order), backends.check_backend(backend)
        self.encoder = TurboEncoder(k) if encoder == "turbo" else _other_encoder(encoder, backend)
        self.k, self.interleaver_seed = check_integer("k", k, 1, MAX_N), interleaver_seed
        if isinstance(self.encoder, TurboEncoder | LDPCCode) and (own_k := self.encoder.k) != k:
            raise ValueError(f"k must be {own_k} with this {name_of(self.encoder)}, got {k}")
        self.codeword_length: int = getattr(self.encoder, "length", self.k)

        if isinstance(positions, np.ndarray | list):
            positions = torch.as_tensor(positions)
        if positions is None or is_mask(positions, self.codeword_length):
            with torch.device("cpu"):  # the default device may be meta
                positions = self._sent_positions(n) if positions is None else self._ones(positions)
                if encoder != "uncoded":
                    positions = positions[bit_interleaver(len(positions), interleaver_seed)]
            positions = positions.to(torch.get_default_device())
        check_indices("positions", positions, self.codeword_length)
        if positions.dim() != 1 or n not in (None, len(positions)):
            raise ValueError(f"positions must have shape [{n or 'n'}], got {list(positions.shape)}")
        self.n = check_integer("the length of positions", len(positions), 1, MAX_N)
        self.symbols = -(-self.n // self.bits_per_symbol)
        self.register_buffer("positions", positions.long().clone())
        if encoder == "turbo":
            self.encoder.to(positions.device)
        self.register_load_state_dict_post_hook(check_loaded_positions)

    def _sent_positions(self, n: int | None) -> Tensor:
        """The codeword's bits that rate matching sends, before the interleaver."""
        if n is None or n == self.codeword_length:
            return torch.arange(self.codeword_length)
        if not isinstance(self.encoder, TurboEncoder):
            raise ValueError(
                f"n must be {self.codeword_length} with this encoder, got {n}; "
                "give `positions` to puncture or repeat"
            )
        return rate_matching_positions(self.k, n)

    def _ones(self, mask: Tensor) -> Tensor:
        """Checks a mask of the codeword's bits, and returns the positions of its ones."""
        if mask.shape != (self.codeword_length,) or not mask.any():
            raise ValueError(
                f"positions with only zeros and ones is a mask, and must have shape "
                f"[{self.codeword_length}] and a one; got {list(mask.shape)} with {mask.sum():.0f}"
            )
        return mask.cpu().nonzero()[:, 0]

    def noise_density(self, ebn0_db: float) -> float:
        """N0 at this Eb/N0 per terminal and message bit, for a mean symbol energy of 1."""
        return self.symbols / self.k * 10 ** (ebn0_db / -10.0)

    @follows_input
    def forward(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to tone numbers [..., symbols], int64."""
        check_length("bits", bits, self.k)
        check_indices("bits", bits, 2)
        turbo = runs_as(self.encoder, TurboEncoder)
        if turbo and (chosen := backends.kernels_on(self.backend, bits.device)):
            messages = bits.reshape(-1, self.k).to(torch.uint8)
            tones = bit_ops.transmit(
                messages, self.encoder.permutation, self.positions, self.bits_per_symbol, chosen
            )
            return tones.view(*bits.shape[:-1], self.symbols)
        codeword, what = self.encoder(bits), f"the output of the encoder {name_of(self.encoder)}"
        check_output(what, codeword, (*bits.shape[:-1], self.codeword_length), bits.device)
        check_indices(what, codeword, 2)
        return bits_to_tones(codeword.index_select(-1, self.positions), self.order)


def is_mask(positions: Tensor, codeword_length: int) -> bool:
    """Whether they are a mask. As indices, zeros and ones would send only the first two bits."""
    check_tensor("positions", positions)
    if not has_values(positions) or not positions.numel():
        return False
    is_binary = codeword_length > 2 and bool(((positions == 0) | (positions == 1)).all())
    return is_binary or positions.dtype == torch.bool


def check_loaded_positions(module: nn.Module, _: object) -> None:
    """A loaded state must hold positions within the codeword."""
    check_indices("positions", module.get_buffer("positions"), module.codeword_length)  # type: ignore[arg-type]


def on_backend(code: Any, backend: str) -> Any:
    """The code on that back end, if it has kernels of its own; or else the code as it is."""
    return code.on_backend(backend) if hasattr(code, "on_backend") else code


def _other_encoder(encoder: str | nn.Module, backend: str) -> nn.Module:
    if isinstance(encoder, nn.Module):
        return on_backend(encoder, backend)
    if encoder != "uncoded":
        raise ValueError(f"encoder must be 'turbo', 'uncoded' or a module, got {encoder!r}")
    return nn.Identity()


class TransmitterPair(nn.Module):
    """A transmitter for each terminal. It maps bits [..., 2, k] to tones [..., 2, symbols].

    Its attributes are the sizes that both share.
    """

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
    """Makes a `TransmitterPair` of two transmitters in a tuple or a list."""
    if not isinstance(transmitter, tuple | list):
        return transmitter
    if len(transmitter) != 2:
        raise ValueError(
            f"give one transmitter, or one for each of 2 terminals; got {len(transmitter)}"
        )
    return TransmitterPair(*transmitter)


def transmitters_in(transmitter: Any) -> list[Any]:
    """Both transmitters of a pair, or else the only one."""
    if isinstance(transmitter, TransmitterPair):
        return [transmitter.first, transmitter.second]
    return [transmitter]


def of_terminal(transmitter: Any, terminal: int) -> Any:
    """The transmitter that this terminal uses."""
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
