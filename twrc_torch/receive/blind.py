"""The likelihood for gains that are unknown, but last for several symbols."""

import copy
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from twrc_torch._checks import check_output, name_of
from twrc_torch._torch_internals import follows_input
from twrc_torch.channel.continuous import Continuous, energy_of, number_of
from twrc_torch.channel.model import Memory, Modelled, SignalModel
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.kernels import stand_ins
from twrc_torch.receive import memory_estimation
from twrc_torch.receive.levels import estimate_energies
from twrc_torch.receive.tones import NoCSILikelihood, as_observation

MAX_BLIND_ORDER, MAX_ENTRIES = 32, 2**21  # the entries are those of a frame's tables
_LEAST_N0 = 1e-6  # of the energy; float32 could not follow a cleaner signal


class BlindLikelihood(Modelled):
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
        signature: the second terminal negates every other symbol; a `channel` with a signature
            implies it. The table then says which tone is whose, as the joint and separate decoders
            need. If the channel has an `offset_spread`, each frame's carriers are measured.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import BlindLikelihood, TwoSourceChannel
    >>> channel, tones = TwoSourceChannel(4, "clarke", doppler=0.01), torch.zeros(2, 50).long()
    >>> y, _ = channel(tones, tones + 1, n0=0.1, generator=0)
    >>> BlindLikelihood(channel)(y, 0.1).shape
    torch.Size([2, 50, 4, 4])
    """

    minds_signs = True
    # With a signature, the share that offsets leak counts as noise, or it would pass for a tone.
    leaked = 0.0
    seeks_gap = False  # between the carriers, with no channel and no signature; it doubles the time
    centres: tuple[float, float] | None = None  # near which a given channel's carriers are measured

    def __init__(
        self,
        channel: TwoSourceChannel | None = None,
        *,
        terminals: int = 2,
        signature: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(channel, TwoSourceChannel | None):
            raise TypeError(f"channel must be a TwoSourceChannel or None, got {name_of(channel)}")
        known = SignalModel() if channel is None else channel.signal_model
        is_signed = signature or (known.signature and terminals == 2)
        self.assume(model := known._replace(terminals=terminals, signature=is_signed))
        self.memory, self.estimates_energy = None, channel is None
        if channel is not None:
            if is_signed:
                self.centres, self.leaked = _centres_of(model), number_of(model.leaked_share())
            self.memory = model.memory(channel.order, not self.centres).as_numbers()
            if channel.has_tracked_laws:
                self.channel = channel  # whose memory is then worked out at every call
        self.memoryless = NoCSILikelihood(model, backend=backend)

    @property
    def takes_priors(self) -> bool:
        """Whether the decoder's beliefs would improve the table, so that a receiver calls again."""
        return self.memory is None or any(self.memory.correlation)

    @follows_input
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
        is_learned = self.signature and hasattr(self, "channel")
        leaked = self.channel.signal_model.leaked_share() if is_learned else self.leaked
        frames = Tracked(y, n0, prior, self.memoryless, self.estimates_energy, _LEAST_N0 + leaked)
        stated = self.memory
        memory = self._estimated(frames) if stated is None else self._known(frames, stated)
        return frames.table(memory).reshape(*y.shape[:-1], *y.shape[-1:] * self.terminals)

    def _known(self, frames: "Tracked", stated: Memory) -> Tensor:
        """The channel's memory [frames, symbols, 2], with any signs or measured carriers put in."""
        centres = self.centres
        if hasattr(self, "channel"):  # whose settings may have moved
            model = self.channel.signal_model
            centres = _centres_of(model) if self.signature else None
            stated = model.memory(self.channel.order, not centres)
        memory = stated.per_symbol(frames.y)
        if centres:
            correlations = memory_estimation.own_correlations(frames.y, frames.n0, centres)
            return memory * correlations.sgn().unsqueeze(1)
        return memory * memory_estimation.pair_like(memory, 1, -1) if self.signature else memory

    def _estimated(self, frames: "Tracked") -> Tensor:
        """The memory [frames, symbols, 2] that best explains each frame."""

        def fit(memory: Tensor) -> Tensor:
            """How well the other symbols predict each one."""
            return frames.table(memory).flatten(2).logsumexp(-1).sum(-1)

        if not self.signature:
            seeks_gap = self.seeks_gap and self.terminals == 2
            return memory_estimation.estimate_memory(frames.y, fit, seeks_gap)
        correlations = memory_estimation.own_correlations(frames.y, frames.n0)
        if self.estimates_energy:
            frames.swap_energies(correlations[:, 1].abs() > correlations[:, 0].abs())
        return memory_estimation.estimate_signed_memory(frames.y, correlations.sgn(), fit)


def _centres_of(model: SignalModel) -> tuple[float, float] | None:
    """The centres of the signed gains' spectra, near which to measure the carriers.

    Returns None if the carriers are known, or if the two spectra could overlap.
    """
    spread, doppler = number_of(model.impairments.offset_spread), model.fading.doppler
    if model.fading.kind == "block":  # blocks spread each spectrum about as far
        doppler = 1 / (model.fading.block_length or math.inf)
    if not spread or doppler is None:
        return None
    first, second = map(number_of, model.impairments.frequency_offset)
    are_apart = spread + number_of(doppler) < memory_estimation.distance(first, second + 0.5) / 2
    return (first, second + 0.5) if are_apart else None


class Tracked:
    """Checked frames on one axis, ready for the tracker of the gains.

    Args:
        y, n0, prior: as `BlindLikelihood.forward` takes them.
        memoryless: gives the energies, the number of terminals and the back end.
        estimates_energy: take the energies from each frame instead.
        least_n0: a floor for N0, as a share of the total energy.
    """

    def __init__(
        self,
        y: Tensor,
        n0: float | Tensor,
        prior: Tensor | None,
        memoryless: NoCSILikelihood,
        estimates_energy: bool = False,
        least_n0: Continuous = _LEAST_N0,
    ) -> None:
        y, n0 = as_observation(y, n0, memoryless.energy.dtype)
        check_blind_size(y.shape)
        shape, terminals = y.shape, memoryless.terminals
        self._terminals, self._backend = terminals, memoryless.backend
        self.y, n0 = y.reshape(-1, *shape[-2:]), n0.expand(*shape[:-1], 1).reshape(-1, shape[-2])
        energy = energy_of(memoryless).to(n0).expand(n0.shape[0], 2)
        if estimates_energy:
            energy = estimate_energies(self.y, n0.mean(-1), terminals)
        if prior is not None:
            check_output("prior", prior, (*shape[:-1], *shape[-1:] * terminals), y.device)
        if terminals == 1:  # two halves of the signal that always share their tone
            energy = energy[:, :1].expand(-1, 2) / 2
            prior = _on_diagonal(torch.zeros_like(y.real) if prior is None else prior)
        self.n0 = n0.maximum(least_n0 * energy.sum(-1, keepdim=True))
        self._energy = energy.maximum(1e-3 * self.n0.amin(-1, keepdim=True))
        self._prior = None if prior is None else prior.reshape(*self.y.shape, shape[-1]).to(n0)

    def swap_energies(self, where: Tensor) -> None:
        """Swaps the terminals' energies in those frames. The estimates put the larger first."""
        self._energy = self._energy.flip(-1).where(where.unsqueeze(-1), self._energy)

    def split(self, size: int) -> Iterator["Tracked"]:
        """Yields pieces of `size` frames. An export takes any number of frames, and gets one."""
        if torch.compiler.is_exporting():
            yield self
            return
        for start in range(0, max(len(self.y), 1), size):
            piece = copy.copy(self)
            for name, x in vars(self).items():
                setattr(piece, name, x[start : start + size] if isinstance(x, Tensor) else x)
            yield piece

    def table(self, memory: Tensor, copies: int = 1) -> Tensor:
        """Runs the tracker. `memory` is [copies · frames, symbols, 2], one copy after another."""
        alone = self._terminals == 1
        y, n0, energy, prior = (
            x if x is None or copies == 1 else x.repeat(copies, *[1] * (x.dim() - 1))
            for x in (self.y, self.n0, self._energy, self._prior)
        )
        memory = memory[..., :1].expand_as(memory) if alone else memory
        table = stand_ins.tracked_table(self._backend, y, n0, memory, energy, prior)  # type: ignore[arg-type]
        return table.diagonal(0, -2, -1) if alone else table


def check_blind_size(shape: Sequence[int]) -> None:
    """Refuses a shape of y whose tables would be too large for the tracker."""
    if len(shape) < 2 or not shape[-2]:
        raise ValueError(f"y must have shape [..., symbols ≥ 1, M], got {list(shape)}")
    symbols, order = shape[-2:]
    if order > MAX_BLIND_ORDER or symbols * order**2 > MAX_ENTRIES:
        raise ValueError(
            f"blind gains need an order up to {MAX_BLIND_ORDER}, and symbols × order² up to "
            f"{MAX_ENTRIES}; got order {order} and {symbols} symbols"
        )


def _on_diagonal(prior: Tensor) -> Tensor:
    """Turns a prior [..., M] into one [..., M, M] that rules out two different tones."""
    same_tone = torch.eye(prior.shape[-1], dtype=torch.bool, device=prior.device)
    return torch.where(same_tone, prior.unsqueeze(-1), -1e9)
