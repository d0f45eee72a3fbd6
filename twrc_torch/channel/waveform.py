"""FSK at complex baseband, and its matched filters. Frequencies are in tone spacings, 1/Ts."""

import math

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_SAMPLES_PER_SYMBOL, bits_per_symbol, check_integer
from twrc_torch._checks import check_finite, check_indices, check_output, check_tensor
from twrc_torch._torch_internals import HasDerivedBuffers, follows_input
from twrc_torch.algorithms.waveforms import phasor
from twrc_torch.channel.model import Modelled, signs_for


class _Waveform(HasDerivedBuffers):
    """The tones and sampling times that the modulator and the matched filters share."""

    times: Tensor

    def __init__(self, order: int, samples_per_symbol: int | None = None) -> None:
        super().__init__()
        bits_per_symbol(order)
        samples = 4 * order if samples_per_symbol is None else samples_per_symbol
        self.order = order
        self.samples_per_symbol = check_integer(
            "samples_per_symbol", samples, order, MAX_SAMPLES_PER_SYMBOL
        )
        self.register_derived_buffers()

    def derived_buffers(self) -> dict[str, Tensor]:
        return {"times": torch.arange(self.samples_per_symbol) + 0.5}

    def _tones(self, frequency: Tensor) -> Tensor:
        """Unit-energy symbols [..., samples].

        Samples sit in the middle of their intervals, so that sums have the phase of the integrals.
        """
        turns = frequency.unsqueeze(-1) * self.times / self.samples_per_symbol
        return phasor(turns.frac()) / math.sqrt(self.samples_per_symbol)


class FSKModulator(Modelled, _Waveform):
    """Turns tones [..., symbols] into complex samples [..., symbols · samples_per_symbol].

    As in the paper's equation (1), each symbol starts at phase zero. With S samples to a symbol,
    those of tone q are::

        gain · exp(j 2π (carrier + q) (i + 1/2) / S) / √S,   for i = 0, ..., S - 1

    Args:
        order: M, the number of tones.
        samples_per_symbol: S, at least M. By default 4M.
        signature: negate symbols 1, 3, 5, ..., as the second terminal of such a link does.

    >>> import torch
    >>> from twrc_torch import FSKModulator
    >>> FSKModulator(4)(torch.tensor([2, 0, 3])).shape
    torch.Size([48])
    """

    def __init__(
        self, order: int, samples_per_symbol: int | None = None, *, signature: bool = False
    ) -> None:
        super().__init__(order, samples_per_symbol)
        self.take_signature(signature)

    @follows_input
    def forward(
        self, tones: Tensor, carrier: float | Tensor = 0.0, gains: Tensor | None = None
    ) -> Tensor:
        """`carrier` is in tone spacings, and it and `gains` may have a value for each symbol.

        The samples are differentiable in both.
        """
        check_indices("tones", tones, self.order)
        symbols = self._tones(tones.to(self.times.dtype) + carrier)
        if gains is not None:
            check_output("gains", gains, tones.shape)
            symbols = symbols * gains.unsqueeze(-1)
        return (symbols * signs_for(symbols) if self.signature else symbols).flatten(-2)


class MatchedFilterBank(_Waveform):
    """Turns complex samples [..., symbols · samples_per_symbol] into y [..., symbols, M].

    Each output correlates a symbol's S samples r with one tone::

        y[m] = Σ_i r[i] exp(-j 2π (carrier + m) (i + 1/2) / S) / √S

    So noise of variance N0 in each sample has variance N0 in each output.

    Args:
        order: M, the number of tones.
        samples_per_symbol: S, at least M. By default 4M.

    >>> import torch
    >>> from twrc_torch import FSKModulator, MatchedFilterBank
    >>> samples = FSKModulator(4)(torch.tensor([2, 0, 3]))
    >>> MatchedFilterBank(4)(samples).abs().argmax(-1).tolist()
    [2, 0, 3]
    """

    @follows_input
    def forward(self, samples: Tensor, carrier: float | Tensor = 0.0) -> Tensor:
        """`carrier` is the frequency of tone 0 in tone spacings: a number, or [..., symbols]."""
        check_tensor("samples", samples)
        if not samples.is_complex():
            raise TypeError(f"samples must be complex, got {samples.dtype}")
        if samples.shape[-1] % self.samples_per_symbol:
            raise ValueError(
                f"samples must hold whole symbols of {self.samples_per_symbol}, "
                f"got {samples.shape[-1]}"
            )
        check_finite("samples", samples)
        mixer = self._tones(torch.as_tensor(carrier, dtype=self.times.dtype, device=samples.device))
        mixed = samples.unflatten(-1, (-1, self.samples_per_symbol)) * mixer.conj()
        filters = self._tones(torch.arange(self.order, device=samples.device).to(mixed.real.dtype))
        return mixed @ filters.mH * math.sqrt(self.samples_per_symbol)
