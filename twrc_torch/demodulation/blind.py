"""The likelihood for gains that are unknown, but last for several symbols."""

import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from twrc_torch._allowed import check_terminals
from twrc_torch._continuous import energy_of, is_tracked
from twrc_torch._parts import check_output, name_of
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.estimation import estimate_energies
from twrc_torch.demodulation.memory import Memory, estimate_memory
from twrc_torch.demodulation.no_csi import NoCSILikelihood, statistics_of
from twrc_torch.demodulation.observation import as_observation
from twrc_torch.kernels import stand_ins

MAX_BLIND_ORDER, MAX_ENTRIES = 32, 2**21  # of a frame's tables
_LEAST_N0 = 1e-6  # of the energy; float32 could not follow a cleaner signal


class BlindLikelihood(nn.Module):
    """The likelihood for gains that are unknown, but last for several symbols. It needs no pilots.

    It maps y [..., symbols, M] and N0 to log-likelihoods [..., symbols, M, M]. For each symbol t it
    estimates both gains h from all the other symbols, and averages over what remains unknown::

        p(y_t | q1, q2, the other y) = ∫ p(y_t | q1, q2, h) p(h | the other y) dh

    A receiver with feedback calls it again with the decoder's beliefs. M is at most 32.

    Args:
        channel: gives the statistics of the fading, the offsets and the phase noise. If those have
            no memory, this is the likelihood for no CSI. With None, the memory and the energies are
            estimated from each frame, which takes about twenty times as long. The table is
            differentiable in those of the channel's settings that are tensors.
        terminals: with 1, the table is [..., symbols, M].
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import BlindLikelihood, TwoSourceChannel
    >>> channel, tones = TwoSourceChannel(4, "clarke", doppler=0.01), torch.zeros(2, 50).long()
    >>> y, _ = channel(tones, tones + 1, n0=0.1, generator=0)
    >>> BlindLikelihood(channel)(y, 0.1).shape
    torch.Size([2, 50, 4, 4])
    """

    def __init__(
        self, channel: TwoSourceChannel | None = None, *, terminals: int = 2, backend: str = "auto"
    ) -> None:
        super().__init__()
        if not isinstance(channel, TwoSourceChannel | None):
            raise TypeError(f"channel must be a TwoSourceChannel or None, got {name_of(channel)}")
        self.terminals = check_terminals(terminals)
        self.memory = None if channel is None else Memory.of(channel).as_numbers()
        if channel and is_tracked(
            [*vars(channel.fading).values(), *vars(channel.impairments).values()]
        ):
            self.channel = channel  # whose memory is then worked out at every call
        self.estimates_energy = channel is None
        self.memoryless = NoCSILikelihood(**statistics_of(channel), backend=backend)
        self.memoryless.terminals = terminals

    @property
    def takes_priors(self) -> bool:
        """Whether the decoder's beliefs would improve the table, so that a receiver calls again."""
        return self.memory is None or any(self.memory.correlation)

    def forward(
        self,
        y: Tensor,
        n0: float | Tensor,
        gains: Tensor | None = None,
        prior: Tensor | None = None,
    ) -> Tensor:
        """`prior` holds log-probabilities of the tones, in the shape of the result."""
        if not self.takes_priors:
            return self.memoryless(y, n0)
        frames = Tracked(y, n0, prior, self.memoryless, self.estimates_energy)
        if self.memory is None:  # by how well the other symbols predict each one
            memory = estimate_memory(
                frames.y, lambda x: frames.table(x).flatten(2).logsumexp(-1).sum(-1)
            )
        else:
            known = Memory.of(self.channel) if hasattr(self, "channel") else self.memory
            memory = known.per_symbol(frames.y)
        return frames.table(memory).reshape(*y.shape[:-1], *y.shape[-1:] * self.terminals)


class Tracked:
    """Checked frames on one axis, for the tracker. `like` has the energies and the back end."""

    def __init__(
        self,
        y: Tensor,
        n0: float | Tensor,
        prior: Tensor | None,
        like: NoCSILikelihood,
        estimates_energy: bool = False,
        least_n0: float = _LEAST_N0,
    ) -> None:
        y, n0 = as_observation(y, n0, like.energy.dtype)
        check_blind_size(y.shape)
        shape, self._like = y.shape, like
        self.y, n0 = y.reshape(-1, *shape[-2:]), n0.expand(*shape[:-1], 1).reshape(-1, shape[-2])
        energy = energy_of(like).to(n0).expand(len(n0), 2)
        if estimates_energy:
            energy = estimate_energies(self.y, n0.mean(-1), like.terminals)
        if prior is not None:
            check_output("prior", prior, (*shape[:-1], *shape[-1:] * like.terminals), y.device)
        if like.terminals == 1:  # two halves of the signal that always share their tone
            energy = energy[:, :1].expand(-1, 2) / 2
            prior = _on_diagonal(torch.zeros_like(y.real) if prior is None else prior)
        self.n0 = n0.maximum(least_n0 * energy.sum(-1, keepdim=True))
        self._energy = energy.maximum(1e-3 * self.n0.amin(-1, keepdim=True))
        self._prior = None if prior is None else prior.reshape(*self.y.shape, shape[-1]).to(n0)

    def split(self, size: int) -> Iterator["Tracked"]:
        for start in range(0, max(len(self.y), 1), size):
            piece = copy.copy(self)
            for name, x in vars(self).items():
                setattr(piece, name, x[start : start + size] if isinstance(x, Tensor) else x)
            yield piece

    def table(self, memory: Tensor) -> Tensor:
        """`memory` is [frames, symbols, 2], perhaps for several copies of the frames in turn."""
        copies, alone = len(memory) // max(len(self.y), 1), self._like.terminals == 1
        y, n0, energy, prior = (
            x if x is None or copies == 1 else x.repeat(copies, *[1] * (x.dim() - 1))
            for x in (self.y, self.n0, self._energy, self._prior)
        )
        memory = memory[..., :1].expand_as(memory) if alone else memory
        table = stand_ins.tracked_table(self._like.backend, y, n0, memory, energy, prior)  # type: ignore[arg-type]
        return table.diagonal(0, -2, -1) if alone else table


def check_blind_size(shape: Sequence[int]) -> None:
    if len(shape) < 2 or not shape[-2]:
        raise ValueError(f"y must have shape [..., symbols ≥ 1, M], got {list(shape)}")
    symbols, order = shape[-2:]
    if order > MAX_BLIND_ORDER or symbols * order**2 > MAX_ENTRIES:
        raise ValueError(
            f"blind gains need an order up to {MAX_BLIND_ORDER}, and symbols × order² up to "
            f"{MAX_ENTRIES}; got order {order} and {symbols} symbols"
        )


def _on_diagonal(prior: Tensor) -> Tensor:
    alone = torch.eye(prior.shape[-1], dtype=torch.bool, device=prior.device)
    return torch.where(alone, prior.unsqueeze(-1), -1e9)
