"""A learned likelihood for fading with memory."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import MAX_HIDDEN, MAX_LAYERS, bits_per_symbol, check_integer
from twrc_torch._checks import check_length
from twrc_torch._parts import follows_input
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.demodulation.blind import MAX_BLIND_ORDER, Tracked
from twrc_torch.demodulation.memory_estimation import common_turn, pair_like
from twrc_torch.demodulation.no_csi import NoCSILikelihood
from twrc_torch.modulation.signature import Signable

# Each tracker's correlation, and half the difference of the two carriers in cycles a symbol.
_TRACKERS = ((0.998, 0.0), (0.985, 0.0), (0.93, 0.0), (0.98, 0.015), (0.98, 0.03), (0.98, 0.045))
_EXPERTS = len(_TRACKERS) + 1  # and the likelihood for no memory
_FLOOR = -30.0
_LEAST_N0 = 5e-4  # of the energy; past that, what an offset leaks would pass for another tone
_WINDOW = 7  # symbols
_FRAMES_IN_CACHE, _FRAMES_ON_GPU = 8, 1024


class MemoryLikelihood(Signable, nn.Module):
    """A learned likelihood for fading with memory.

    It maps y [..., symbols, M] and N0 to log-likelihoods [..., symbols, M, M], with no CSI.

    It is told nothing of the fading. Six blind trackers, each assuming another Doppler frequency or
    carrier offset, and the memoryless likelihood each give a table. A network weighs them by how
    well they predict the frame and the nearby symbols, and corrects the mixture. It is blind to a
    common phase and to the numbering of the tones. The terminals' mean energy is taken to be 1.
    In a receiver with feedback, the trackers are given the decoder's beliefs. It is for a signal
    with no signature.

    Args:
        order: M, at most 32.
        hidden, layers: the width and number of its hidden layers.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import MemoryLikelihood
    >>> y = torch.ones(2, 50, 4, dtype=torch.complex64)
    >>> MemoryLikelihood(4, hidden=8)(y, 0.1).shape
    torch.Size([2, 50, 4, 4])
    """

    csi, terminals, takes_priors = "none", 2, True

    def __init__(
        self, order: int, *, hidden: int = 32, layers: int = 2, backend: str = "auto"
    ) -> None:
        super().__init__()
        bits_per_symbol(check_integer("a memory likelihood's order", order, 2, MAX_BLIND_ORDER))
        self.order, self.hidden = order, check_integer("hidden", hidden, 1, MAX_HIDDEN)
        self.layers = check_integer("layers", layers, 1, MAX_LAYERS)
        self.memoryless = NoCSILikelihood(backend=backend)
        self.of_frame = nn.Sequential(
            nn.Linear(2 * _EXPERTS + 1, hidden), nn.SiLU(), nn.Linear(hidden, hidden)
        )
        self.of_window = nn.Linear(_WINDOW * (_EXPERTS + 2), hidden)
        self.of_symbol = nn.Linear(hidden, 2 * hidden)
        self.trust, self.gate = nn.Parameter(torch.tensor(3.0)), nn.Linear(hidden, _EXPERTS)
        self.of_pair = nn.Linear(_EXPERTS + 4, hidden)
        self.rest = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(layers - 1))
        self.last = nn.Linear(hidden, _EXPERTS + 2)
        for weight in (*self.gate.parameters(), *self.last.parameters()):
            nn.init.zeros_(weight)

    def settings(self) -> dict[str, int]:
        """The arguments that rebuild this network."""
        return {name: getattr(self, name) for name in ("order", "hidden", "layers")}

    @follows_input
    def forward(
        self,
        y: Tensor,
        n0: float | Tensor,
        gains: Tensor | None = None,
        prior: Tensor | None = None,
    ) -> Tensor:
        """`prior` holds log-probabilities of the tones, in the shape of the result."""
        check_length("y", y, self.order)
        frames = Tracked(y, n0, prior, self.memoryless, least_n0=_LEAST_N0)
        low, high = torch.triu_indices(self.order, self.order, device=y.device)
        size = _FRAMES_IN_CACHE if y.device.type == "cpu" else _FRAMES_ON_GPU
        pairs = torch.cat([self._of_pairs(piece, low, high) for piece in frames.split(size)])
        place = low.new_empty(self.order, self.order)
        place[low, high] = place[high, low] = torch.arange(len(low), device=y.device)
        return pairs[..., place].reshape(*y.shape, self.order)

    def _of_pairs(self, frames: Tracked, low: Tensor, high: Tensor) -> Tensor:
        opinions, fits = self._experts(frames, low, high)
        power = (power_of(frames.y) / frames.n0.unsqueeze(-1)).clamp_max(1e3).log1p() - 1.5
        opinions, fits, power, n0 = (x.to(self.trust) for x in (opinions, fits, power, frames.n0))
        return self._network(opinions, fits, power, n0, low, high).to(frames.n0.dtype)

    def _experts(self, frames: Tracked, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Each one's log-posterior of the unordered pairs [frames, symbols, pairs, experts], and
        its log density of the symbol over that with no memory [frames, symbols, experts].
        """
        kept, apart = torch.stack([pair_like(frames.n0, *x) for x in _TRACKERS], dim=1)
        own = kept.unsqueeze(-1) * torch.exp(2j * torch.pi * torch.stack([apart, -apart], dim=-1))
        memory = own[:, None, None] * common_turn(frames.y).unsqueeze(-1)
        memory = memory.flatten(0, 1).expand(-1, frames.y.shape[1], -1)
        tracked = frames.table(memory, len(_TRACKERS))
        tables = torch.cat([tracked, self.memoryless(frames.y, frames.n0)]).flatten(-2)
        tables = tables.unflatten(0, (_EXPERTS, -1)).permute(3, 1, 2, 0).contiguous()
        top = tables.detach().amax(0)
        shares = (tables - top).clamp_min(_FLOOR).exp()
        total = shares.sum(0)
        either = (shares[low * self.order + high] + shares[high * self.order + low]) / (2 * total)
        fits = top + total.log()
        return either.log().permute(1, 2, 0, 3), fits - fits[..., -1:]

    def _network(
        self, opinions: Tensor, fits: Tensor, power: Tensor, n0: Tensor, low: Tensor, high: Tensor
    ) -> Tensor:
        silu, mean = nn.functional.silu, fits.mean(1, keepdim=True)
        behind = mean - mean.amax(-1, keepdim=True)
        snr = (-n0.log().mean(1) - 3).clamp(-3, 3)[:, None, None]
        frame = self.of_frame(torch.cat([mean.clamp(-2, 3), (10 * behind).asinh(), snr], dim=-1))
        near = torch.cat([fits.asinh(), power.topk(2).values], dim=-1)
        near = nn.functional.pad(near, (0, 0, _WINDOW // 2, _WINDOW // 2)).unfold(1, _WINDOW, 1)
        for_gate, for_pairs = self.of_symbol(silu(self.of_window(near.flatten(2)) + frame)).chunk(
            2, -1
        )

        gate = (self.gate(silu(for_gate)) + self.trust.exp() * behind + fits).softmax(-1)
        mixture = (gate.unsqueeze(2) * opinions.exp()).sum(-1, keepdim=True).log()
        tables = torch.cat([opinions, mixture], dim=-1)
        first, second = power[..., low], power[..., high]
        tones = [
            first.maximum(second),
            first.minimum(second),
            (low == high).to(power).expand_as(first),
        ]
        features = torch.cat([(2 - tables).log() - 2, torch.stack(tones, dim=-1)], dim=-1)
        x = silu(self.of_pair(features) + for_pairs.unsqueeze(2))
        for layer in self.rest:
            x = x + silu(layer(x))
        shift, stretch = self.last(x).split([1, _EXPERTS + 1], dim=-1)
        return (mixture + shift).squeeze(-1) + (stretch * tables).sum(-1) / 8
