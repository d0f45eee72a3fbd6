"""What each part of a link must do. A part may be a torch module, a function or any callable.

The stock parts fit these protocols, and yours need not inherit from anything. Shapes use M for the
number of tones, and mu for log2 M. An LLR is log P(1)/P(0).
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor


class Observation(NamedTuple):
    """What a receiver was called with, for the frames that are still being decoded.

    Attributes:
        y: the matched filters' outputs [frames, symbols, M].
        n0: the noise density, a number or [frames, symbols].
        gains: [frames, symbols, terminals], or None if the receiver is not told them. An
            unaligned receiver gets `Arrivals` here, and samples as y.

    >>> import torch
    >>> from twrc_torch import Observation
    >>> Observation(torch.zeros(8, 100, 4, dtype=torch.complex64), 0.1, None).n0
    0.1
    """

    y: Tensor
    n0: float | Tensor
    gains: Any


class Arrivals(NamedTuple):
    """What an unaligned channel tells the relay. A receiver takes it in place of the gains.

    Attributes:
        delay: of the second terminal after the first, in symbols, [...].
        offsets: each terminal's carrier offset in tone spacings, [..., 2].
        gains: [..., symbols, terminals], for csi "full". Each holds its symbol's starting phase.
        doppler: each terminal's, [..., 2]. It serves csi "blind" if the receiver's own channel has
            no memory.
        energy: each terminal's, [..., 2], in place of those of the receiver's channel.
        lateness: [..., rows, 2], how much later each terminal's symbols lie in each row than the
            delay says, as when clocks drift. It must be a small part of a symbol.
        labels: [..., M], the tone that sends each value of a symbol's bits.

    >>> import torch
    >>> from twrc_torch import Arrivals
    >>> Arrivals(torch.tensor(-1.25), torch.zeros(2)).starts
    tensor([2.0000, 0.7500])
    """

    delay: Tensor
    offsets: Tensor
    gains: Tensor | None = None
    doppler: Tensor | None = None
    energy: Tensor | None = None
    lateness: Tensor | None = None
    labels: Tensor | None = None

    @property
    def starts(self) -> Tensor:
        """When each terminal starts [..., 2], in rows of y. The earlier one starts in row 0."""
        first = self.delay.detach().floor().clamp_max(0).abs()
        return torch.stack([first, first + self.delay], dim=-1)


@runtime_checkable
class TransmitterLike(Protocol):
    """Maps message bits [frames, k] to tone numbers [frames, symbols], each below `order`.

    It may also give complex vectors [frames, symbols, D], through which `train` can differentiate.

    >>> from twrc_torch import TransmitterLike
    >>> class OnOff:
    ...     order, k, symbols = 2, 100, 100
    ...     def __call__(self, bits):
    ...         return bits
    >>> isinstance(OnOff(), TransmitterLike)
    True
    """

    order: int
    k: int
    symbols: int

    def __call__(self, bits: Tensor, /) -> Tensor: ...


@runtime_checkable
class ChannelLike(Protocol):
    """Maps both terminals' tones [frames, symbols] to y [frames, symbols, M] and the gains.

    The gains are [frames, symbols, 2], or None. With one terminal, `second` is None. All random
    numbers must come from `generator`. With a constellation, it gets complex vectors
    [frames, symbols, D] in place of the tones, and y is [frames, symbols, D].

    >>> import torch
    >>> from twrc_torch import ChannelLike
    >>> def noiseless(first, second, n0, generator):
    ...     one_hot = torch.nn.functional.one_hot
    ...     return (one_hot(first, 4) + one_hot(second, 4)).to(torch.complex64), None
    >>> channel: ChannelLike = noiseless
    >>> channel(torch.tensor([[0]]), torch.tensor([[2]]), 0.1, torch.Generator())[0].real
    tensor([[[1., 0., 1., 0.]]])
    """

    def __call__(
        self, first: Tensor, second: Tensor | None, n0: float, generator: torch.Generator, /
    ) -> tuple[Tensor, Tensor | None]: ...


@runtime_checkable
class LikelihoodLike(Protocol):
    """Maps y [..., symbols, M], N0 and the gains to log p(y | q1, q2) [..., symbols, M, M].

    The table may be off by a constant for each symbol. With one terminal it is [..., symbols, M].

    >>> import torch
    >>> from twrc_torch import LikelihoodLike
    >>> def by_energy(y, n0, gains):
    ...     power = y.abs().square() / n0
    ...     return power.unsqueeze(-1) + power.unsqueeze(-2)
    >>> likelihood: LikelihoodLike = by_energy
    >>> likelihood(torch.ones(8, 100, 4, dtype=torch.complex64), 0.1, None).shape
    torch.Size([8, 100, 4, 4])
    """

    def __call__(self, y: Tensor, n0: float | Tensor, gains: Tensor | None, /) -> Tensor: ...


@runtime_checkable
class SOMAPLike(Protocol):
    """The soft mapper inside the loop. It returns extrinsic LLRs like `prior`, and its next state.

    Its arguments are:

    - `observation`: y, N0 and the gains of the frames that are still being decoded.
    - `table`: their log-likelihoods [frames, symbols, M, M].
    - `prior`: the decoder's extrinsic LLRs [frames, symbols, mu, 1], which are zero at first. With
      the joint decoder the last axis holds log P(b1, b2) / P(0, 0) for (0, 1), (1, 0) and (1, 1).
      With the separate decoder there are 2 mu LLRs: the first terminal's, then the second's.
    - `iteration`: counts from 0.
    - `state`: None at first, and then what the last call returned. Its tensors, alone or in tuples,
      lists and dicts, need the frames on their first axis, so that finished frames can be dropped.

    >>> from twrc_torch import RelayReceiver, SOMAP, Transmitter
    >>> def cautious(observation, table, prior, iteration, state):
    ...     return SOMAP()(observation, table, 0.7 * prior, iteration, state)
    >>> receiver = RelayReceiver(Transmitter(4, 40, 80), somap=cautious)
    """

    def __call__(
        self, observation: Observation, table: Tensor, prior: Tensor, iteration: int, state: Any, /
    ) -> tuple[Tensor, Any]: ...


@runtime_checkable
class DecoderLike(Protocol):
    """A code's decoder, which a receiver drives one iteration at a time.

    `step` takes the codeword's LLRs [frames, length, 1] and a state like that of a SOMAP. It
    returns the message's a posteriori LLRs [frames, k, 1], the codeword's extrinsic LLRs, and its
    next state. If the decoder also has `has_converged(state)`, with a boolean for each frame, that
    decides when a frame stops.

    >>> from twrc_torch import DecoderLike
    >>> class Repetition:
    ...     def step(self, channel, state):
    ...         posterior = channel.unflatten(1, (3, -1)).sum(1)
    ...         return posterior, posterior.repeat(1, 3, 1) - channel, None
    >>> isinstance(Repetition(), DecoderLike)
    True
    """

    def step(self, channel: Tensor, state: Any, /) -> tuple[Tensor, Tensor, Any]: ...


@runtime_checkable
class ReceiverLike(Protocol):
    """A whole receiver. It maps y, N0 and the gains to LLRs [frames, k], or to a `Decoded`.

    >>> import torch
    >>> from twrc_torch import ReceiverLike
    >>> def energy_detector(y, n0, gains):
    ...     return y[..., 1].abs() - y[..., 0].abs()
    >>> receiver: ReceiverLike = energy_detector
    >>> receiver(torch.tensor([[[0, 1j], [1j, 0]]]), 0.1, None)
    tensor([[ 1., -1.]])
    """

    def __call__(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None, /
    ) -> Tensor | tuple[Tensor | None, ...]: ...
