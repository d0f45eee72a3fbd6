"""The learned likelihoods: one for each symbol by itself, and one for fading with memory."""

from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch import _allowed
from twrc_torch._allowed import bits_per_symbol, check_choice, check_integer
from twrc_torch._checks import check_length, is_tracked, runs_as
from twrc_torch._torch_internals import follows_input
from twrc_torch.algorithms.likelihood import power_of, root_of
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.kernels.likelihood_ops import residual_network
from twrc_torch.kernels.stand_ins import kernels_for
from twrc_torch.receive.blind import MAX_BLIND_ORDER, Tracked
from twrc_torch.receive.likelihoods import LIKELIHOODS, analytic_likelihood
from twrc_torch.receive.memory_estimation import common_turn, pair_like
from twrc_torch.receive.tones import NoCSILikelihood, as_gains, as_observation
from twrc_torch.transmit.constellations import Constellation, constellation_in, other_than_fsk

MAX_NEURAL_ORDER = 32
_ANALYTIC_FLOOR = -60.0  # of a log-probability that the network corrects

# Each tracker's correlation, and half the difference of the two carriers in cycles a symbol.
_TRACKERS = ((0.998, 0.0), (0.985, 0.0), (0.93, 0.0), (0.98, 0.015), (0.98, 0.03), (0.98, 0.045))
_EXPERTS = len(_TRACKERS) + 1  # and the likelihood for no memory
_EXPERT_FLOOR = -30.0  # of an expert's log-likelihood, below its best
_LEAST_TRACKED_N0 = 5e-4  # of the energy; below it, what an offset leaks would pass for a tone
_WINDOW = 7  # symbols
_FRAMES_IN_CACHE, _FRAMES_ON_GPU = 8, 1024


class NeuralLikelihood(Modelled):
    """A neural network in the place of the analytic likelihood.

    It maps y [..., symbols, D], N0 and gains to log-likelihoods [..., symbols, M, M].

    It sees y only through y·yᴴ / N0, so a common phase changes nothing, and it is told the SNR.
    The terminals' mean energy is taken to be 1. On a CPU a kernel evaluates it, unless you set its
    attribute `backend` to "torch".

    Args:
        order: M, at most 32.
        csi: what it may know of the gains.
        hidden, layers: the width and number of its hidden layers.
        correction: start from the analytic likelihood for `csi`, and learn to correct it.
        pooling: give every symbol a summary of its frame, from which to infer what the symbols
            share, such as carrier offsets.
        min_n0: a smaller N0 is treated as this one, so that SNRs beyond those of its training
            look like a quiet stretch of noise at the highest of them.
        terminals: with 1, the gains are [..., symbols, 1] and the table is [..., symbols, M].
        dimensions: D. By default that of the `constellation`, or else M.
        constellation: what the terminals send, if not FSK. Only `correction` needs its points.
        signature: the second terminal negates every other symbol. With `csi` "full", the network
            gets the gains with those signs put in.

    >>> import torch
    >>> from twrc_torch import NeuralLikelihood
    >>> y = torch.ones(2, 50, 4, dtype=torch.complex64)
    >>> NeuralLikelihood(4, hidden=8)(y, 0.1).shape
    torch.Size([2, 50, 4, 4])
    """

    dimensions: int | None = None  # None is as many as the order
    backend = "auto"

    def __init__(
        self,
        order: int,
        csi: str = "none",
        *,
        hidden: int = 64,
        layers: int = 3,
        correction: bool = False,
        pooling: bool = False,
        min_n0: float = 0.0,
        terminals: int = 2,
        dimensions: int | None = None,
        constellation: Constellation | None = None,
        signature: bool = False,
    ) -> None:
        super().__init__()
        bits_per_symbol(check_integer("a neural likelihood's order", order, 2, MAX_NEURAL_ORDER))
        check_choice("csi", csi, LIKELIHOODS)
        if is_tracked(min_n0):
            raise ValueError("min_n0 has no gradient; give a number")
        self.order, self.csi, self.min_n0 = order, csi, float(min_n0)
        self.hidden = check_integer("hidden", hidden, 1, _allowed.MAX_HIDDEN)
        self.layers = check_integer("layers", layers, 1, _allowed.MAX_LAYERS)
        self.correction, self.pooling = correction, pooling
        self.assume(SignalModel(terminals, signature=signature))
        size = _dimensions(order, dimensions, other_than_fsk(constellation), correction)
        self.dimensions = None if size == order else size
        self.analytic = (
            analytic_likelihood(csi, terminals=terminals, constellation=constellation)
            if correction
            else None
        )

        signals, entries = size + 2 * (csi == "full"), order**terminals
        inputs = signals**2 + 1 + (csi != "none") * (2 + 4 * size) + correction * entries
        self.first = nn.Linear(inputs, hidden)
        self.rest = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(layers - 1))
        self.last = nn.Linear(hidden, (1 + correction) * entries)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        if pooling:
            self.evidence = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU())
            self.context = nn.Sequential(
                nn.Linear(inputs + hidden, hidden),
                nn.LayerNorm(hidden),
                nn.SiLU(),
                nn.Linear(hidden, hidden),
                nn.SiLU(),
                nn.Linear(hidden, 2 * layers * hidden),
            )

    @property
    def minds_signs(self) -> bool:  # type: ignore[override]
        return self.csi == "full"

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this network."""
        names = ("order", "csi", "hidden", "layers", "correction", "pooling", "min_n0")
        settings = {name: getattr(self, name) for name in (*names, "terminals")}
        if self.dimensions:
            settings["dimensions"] = self.dimensions
        if self.signature:
            settings["signature"] = True
        if constellation := constellation_in(self):
            settings["constellation"] = constellation.settings()
        return settings

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `gains` [..., symbols, 2] is needed only with CSI."""
        check_length("y", y, self.dimensions or self.order)
        y, density = as_observation(y, n0, self.last.weight.dtype, of_tones=False)
        density = density.clamp_min(self.min_n0)
        known = None
        if self.csi != "none":
            known = as_gains(gains, y, f"a model for csi {self.csi}", self.terminals)
            if self.signature and self.minds_signs:
                gains = known = self.with_signs(known)
        features = self._features(y, density.squeeze(-1), known)
        if self.analytic is not None:
            analytic = self.analytic(y, density.squeeze(-1), gains).flatten(-self.terminals)
            analytic = analytic.log_softmax(-1).clamp_min(_ANALYTIC_FLOOR)
            features.append((analytic.asinh() / 2 + 1).movedim(-1, 0))

        inputs = torch.cat(features).to(self.last.weight.dtype).movedim(0, -1)
        out = self._network(inputs).to(y.real.dtype)
        if self.analytic is not None:
            shift, stretch = out.chunk(2, dim=-1)
            out = analytic * (1 + stretch / 4) + shift
        return out.unflatten(-1, (self.order,) * self.terminals)

    def _features(self, y: Tensor, n0: Tensor, gains: Tensor | None) -> list[Tensor]:
        """Log powers and normalised cross terms, which stay near unit size at any SNR.

        They lie along the first axis, so that every operation runs on long rows of symbols.
        """
        signals = y
        if self.csi == "full" and gains is not None:
            signals = torch.cat([y, gains.to(y.dtype)], -1)
        signals = signals.movedim(-1, 0).contiguous()
        power = power_of(signals) / n0
        squashed = signals * (n0 * (1 + power)).rsqrt()
        size = signals.shape[0]
        rows, columns = torch.triu_indices(size, size, offset=1, device=y.device)
        cross = (2 * squashed).index_select(0, rows) * squashed.conj().index_select(0, columns)
        snr = (-n0.log() - 3).expand(1, *y.shape[:-1])
        features = [power.log1p() - 1.5, cross.real, cross.imag, snr]
        if gains is not None:
            # How far each tone is from the lengths that the two gains can produce.
            amplitudes = root_of(power_of(gains.movedim(-1, 0)) / n0)
            first, second = amplitudes.split(1)
            magnitude = root_of(power.narrow(0, 0, y.shape[-1]))
            lengths = (first, second, first + second, (first - second).abs())
            features.append(amplitudes.square().log1p() - 2)
            features += [(magnitude - x).asinh() for x in lengths]
        return features

    def _network(self, features: Tensor) -> Tensor:
        """Residual layers. With pooling, a summary of the frame scales and shifts each one."""
        layers = [self.first, *self.rest, self.last]
        if self._has_kernel(features, layers):
            rows = [torch.column_stack([x.weight, x.bias]) for x in layers]
            return residual_network(features, rows)
        if self.pooling:
            if features.dim() < 2:
                raise ValueError(
                    "a pooling model needs y of shape [..., symbols, M], got one symbol"
                )
            pooled = [x.mean(-2, keepdim=True) for x in (features, self.evidence(features))]
            modulation = self.context(torch.cat(pooled, dim=-1)).chunk(2 * self.layers, dim=-1)
        x = features
        for index, layer in enumerate(layers[:-1]):
            z = layer(x)
            if self.pooling:
                z = torch.addcmul(modulation[2 * index], z, 1 + modulation[2 * index + 1])
            x = nn.functional.silu(z).add_(x) if index else nn.functional.silu(z)
        return self.last(x)

    def _has_kernel(self, features: Tensor, layers: list[Any]) -> bool:
        """The CPU has one for evaluating plain layers. On a GPU, torch's products are as quick."""
        is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if self.pooling or is_traced or torch.is_autocast_enabled("cpu"):
            return False
        is_plain = all(runs_as(x, nn.Linear) and x.bias is not None for x in layers)
        on_cpu = is_plain and features.device.type == "cpu"
        return on_cpu and kernels_for(self.backend, features, *self.parameters()) == "cpu"


def _dimensions(
    order: int, given: int | None, constellation: Constellation | None, correction: bool
) -> int:
    """Checks D against the points that are sent, which also give its default."""
    own_order = constellation.order if constellation else order
    own_size = constellation.dimensions if constellation else order
    size = own_size if given is None else given
    size = check_integer("dimensions", size, 1, _allowed.MAX_DIMENSIONS)
    if (order, size) != (own_order, own_size) and (constellation or correction):
        raise ValueError(
            f"order and dimensions must be the constellation's {own_order} and {own_size}, got "
            f"{order} and {size}" + ("" if constellation else "; correction needs a constellation")
        )
    return size


class MemoryLikelihood(Modelled):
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

    csi, takes_priors, minds_signs = "none", True, True

    def __init__(
        self, order: int, *, hidden: int = 32, layers: int = 2, backend: str = "auto"
    ) -> None:
        super().__init__()
        bits_per_symbol(check_integer("a memory likelihood's order", order, 2, MAX_BLIND_ORDER))
        self.order, self.hidden = order, check_integer("hidden", hidden, 1, _allowed.MAX_HIDDEN)
        self.layers = check_integer("layers", layers, 1, _allowed.MAX_LAYERS)
        self.memoryless = NoCSILikelihood(SignalModel(), backend=backend)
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
        frames = Tracked(y, n0, prior, self.memoryless, least_n0=_LEAST_TRACKED_N0)
        low, high = torch.triu_indices(self.order, self.order, device=y.device)
        size = _FRAMES_IN_CACHE if y.device.type == "cpu" else _FRAMES_ON_GPU
        pairs = torch.cat([self._of_pairs(piece, low, high) for piece in frames.split(size)])
        place = low.new_empty(self.order, self.order)
        place[low, high] = place[high, low] = torch.arange(len(low), device=y.device)
        return pairs[..., place].reshape(*y.shape, self.order)

    def _of_pairs(self, frames: Tracked, low: Tensor, high: Tensor) -> Tensor:
        """The table [frames, symbols, pairs] for the unordered pairs of tones (low, high)."""
        opinions, fits = self._experts(frames, low, high)
        power = (power_of(frames.y) / frames.n0.unsqueeze(-1)).clamp_max(1e3).log1p() - 1.5
        opinions, fits, power, n0 = (x.to(self.trust) for x in (opinions, fits, power, frames.n0))
        return self._network(opinions, fits, power, n0, low, high).to(frames.n0.dtype)

    def _experts(self, frames: Tracked, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each expert's opinions and fits.

        Its opinions [frames, symbols, pairs, experts] are log-posteriors of the unordered pairs.
        Its fits [frames, symbols, experts] are each symbol's log density over that with no memory.
        """
        kept, apart = torch.stack([pair_like(frames.n0, *x) for x in _TRACKERS], dim=1)
        own = kept.unsqueeze(-1) * torch.exp(2j * torch.pi * torch.stack([apart, -apart], dim=-1))
        memory = own[:, None, None] * common_turn(frames.y).unsqueeze(-1)
        memory = memory.flatten(0, 1).expand(-1, frames.y.shape[1], -1)
        tracked = frames.table(memory, len(_TRACKERS))
        tables = torch.cat([tracked, self.memoryless(frames.y, frames.n0)]).flatten(-2)
        tables = tables.unflatten(0, (_EXPERTS, -1)).permute(3, 1, 2, 0).contiguous()
        top = tables.detach().amax(0)
        shares = (tables - top).clamp_min(_EXPERT_FLOOR).exp()
        total = shares.sum(0)
        either = (shares[low * self.order + high] + shares[high * self.order + low]) / (2 * total)
        fits = top + total.log()
        return either.log().permute(1, 2, 0, 3), fits - fits[..., -1:]

    def _network(
        self, opinions: Tensor, fits: Tensor, power: Tensor, n0: Tensor, low: Tensor, high: Tensor
    ) -> Tensor:
        """Mixes the experts' opinions by how well they fit, and corrects the mixture."""
        silu, mean = nn.functional.silu, fits.mean(1, keepdim=True)
        behind = mean - mean.amax(-1, keepdim=True)
        snr = (-n0.log().mean(1) - 3).clamp(-3, 3)[:, None, None]
        frame = self.of_frame(torch.cat([mean.clamp(-2, 3), (10 * behind).asinh(), snr], dim=-1))
        near = torch.cat([fits.asinh(), power.topk(2).values], dim=-1)
        near = nn.functional.pad(near, (0, 0, _WINDOW // 2, _WINDOW // 2)).unfold(1, _WINDOW, 1)
        context = silu(self.of_window(near.flatten(2)) + frame)
        for_gate, for_pairs = self.of_symbol(context).chunk(2, -1)

        gate = (self.gate(silu(for_gate)) + self.trust.exp() * behind + fits).softmax(-1)
        mixture = (gate.unsqueeze(2) * opinions.exp()).sum(-1, keepdim=True).log()
        tables = torch.cat([opinions, mixture], dim=-1)
        first, second = power[..., low], power[..., high]
        is_shared = (low == high).to(power).expand_as(first)
        tones = [first.maximum(second), first.minimum(second), is_shared]
        features = torch.cat([(2 - tables).log() - 2, torch.stack(tones, dim=-1)], dim=-1)
        x = silu(self.of_pair(features) + for_pairs.unsqueeze(2))
        for layer in self.rest:
            x = x + silu(layer(x))
        shift, stretch = self.last(x).split([1, _EXPERTS + 1], dim=-1)
        return (mixture + shift).squeeze(-1) + (stretch * tables).sum(-1) / 8
