"""Likelihoods from tracking both gains, with no pilots.

Each gain is taken to be a first-order Gauss-Markov process. Given the tones, a Kalman filter would
be exact; not knowing them, the belief is a mixture that grows M² times with every symbol. The
filter keeps one Gaussian for each of the likeliest pairs of the last symbol, and gives some
weight to the prior, from which it can start again. It runs from both ends. A symbol's table is
its density under the product of the two beliefs, neither of which has seen it.
"""

from typing import TypeVar

import torch
from torch import Tensor

from twrc_torch._torch_internals import tree_map
from twrc_torch.algorithms.gaussians import Factor, Gaussian, Hermitian, over_root_of_prior
from twrc_torch.algorithms.likelihood import power_of

# As in csrc/tracking.cpp. Both are even, since swapping the gains gives each Gaussian a twin.
_TRACKS, _PRODUCTS = 8, 12
_DOUBT = 1e-4  # the least weight of the prior
_REST_KEPT = 0.2  # most of the weight that is dropped lies near a Gaussian that is kept
_Belief = TypeVar("_Belief")
_PRODUCTS_AT_ONCE = 2**20


def tracked_table(
    y: Tensor, n0: Tensor, memory: Tensor, energy: Tensor, prior: Tensor | None
) -> Tensor:
    """Log densities [frames, symbols, M, M] of each symbol's y, given all the other symbols.

    They lack a term that depends only on that symbol's y and N0.

    Args:
        y: complex [frames, symbols, M].
        n0: [frames, symbols].
        memory: complex [frames, symbols, 2], each gain's correlation with its value a symbol
            before. It is 0 where a block starts.
        energy: [frames, 2].
        prior: log-probabilities [frames, symbols, M, M] of the pairs of tones, or None.
    """
    explained = _explained(power_of(y) / n0.unsqueeze(-1))
    known = explained if prior is None else explained + prior.flatten(2)
    later = torch.cat([memory[:, 1:].conj(), memory[:, :1] * 0], dim=1)
    both = [
        torch.cat([a, b.flip(1)]) for a, b in ((y, y), (n0, n0), (memory, later), (known, known))
    ]
    beliefs = _filtered(energy.repeat(2, 1), *both)
    forward = tree_map(lambda x: x[: y.shape[0]], beliefs)
    backward = tree_map(lambda x: x[y.shape[0] :].flip(1), beliefs)

    frames = 1 if torch.compiler.is_exporting() else max(len(y), 1)  # an export takes any number
    size = max(_PRODUCTS_AT_ONCE // (frames * _PRODUCTS * y.shape[-1] ** 2), 1)
    pieces = [
        _predictive(
            energy, *tree_map(lambda x, t=t: x[:, t : t + size], (y, n0, forward, backward))
        )
        for t in range(0, y.shape[1], size)
    ]
    return (explained + torch.cat(pieces, dim=1)).unflatten(-1, (y.shape[-1],) * 2)


def _explained(power: Tensor) -> Tensor:
    """The power on each pair's tones [..., M²], counted from that of the strongest two."""
    largest, runner_up = power.detach().topk(2).values.split(1, dim=-1)
    a, b, shared = _pairs_of(power)
    b = b.masked_fill(shared, 0)
    return (torch.maximum(a, b) - largest) + (torch.minimum(a, b) - runner_up)


def _pairs_of(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each pair [..., M²]: the first tone's output, the second's, and whether they are one."""
    order = y.shape[-1]
    pair = torch.arange(order**2, device=y.device)
    return y[..., pair // order], y[..., pair % order], pair // order == pair % order


def _prior_like(x: Tensor, energy: tuple[Tensor, Tensor]) -> Gaussian:
    zero = torch.zeros_like(x[..., :1])
    return Gaussian(zero, zero, Hermitian(energy[0] + zero.real, energy[1] + zero.real, zero))


def _joined(first: _Belief, second: _Belief) -> _Belief:
    return tree_map(lambda *parts: torch.cat(parts, dim=-1), first, second)


def _filtered(energies: Tensor, y: Tensor, n0: Tensor, memory: Tensor, known: Tensor) -> Factor:
    """The belief before each symbol, [frames, symbols, components]."""
    energy = energies[:, :1], energies[:, 1:]
    fresh = _prior_like(y[:, 0], energy)
    count = min(_TRACKS, y.shape[-1] * (y.shape[-1] + 1))  # two tones have fewer slots
    tracks = tree_map(lambda x: x.expand(-1, count), fresh)
    weights = at_start = torch.nn.functional.pad(
        torch.ones_like(n0[:, :1]), (count, 0), value=1e-20
    )
    beliefs = []
    steps = (x.unbind(1) for x in (y, n0.unsqueeze(-1), memory, known))
    for y_now, n0_now, kept, known_now in zip(*steps, strict=True):
        belief = _joined(tracks.predicted((kept[:, :1], kept[:, 1:]), energy), fresh)
        weights = torch.where((kept == 0).all(-1, keepdim=True), at_start, weights)
        beliefs.append((belief, weights.log()))
        tracks, weights = _step(*beliefs[-1], y_now, n0_now, known_now)
    belief, log_weights = tree_map(lambda *parts: torch.stack(parts, dim=1), *beliefs)
    energy = energy[0].unsqueeze(1), energy[1].unsqueeze(1)
    return over_root_of_prior(belief, log_weights, energy, n0.unsqueeze(-1))


def _step(
    belief: Gaussian, log_weights: Tensor, y: Tensor, n0: Tensor, known: Tensor
) -> tuple[Gaussian, Tensor]:
    """The tracks after a symbol, and their weights followed by that of the prior."""
    order, parts, n0 = y.shape[-1], log_weights.shape[-1], n0.unsqueeze(-1)
    a, b, shared = (x.unsqueeze(-1) for x in _pairs_of(y))
    each = tree_map(lambda x: x.unsqueeze(1), belief)  # [frames, pairs, components]
    logits = each.log_density(a, b, shared, n0) + log_weights.unsqueeze(1) + known.unsqueeze(-1)
    masses = (logits - logits.detach().amax((1, 2), keepdim=True)).exp() + 1e-20

    # A shared tone would merge twins, and so lose h1 - h2. It has a slot for each sign of that.
    side = _side(belief, log_weights).unsqueeze(1)
    on_diagonal = masses[:, :: order + 1]
    slots = torch.cat([torch.where(shared, masses * side, masses), on_diagonal * (1 - side)], dim=1)
    totals, chosen = slots.sum(-1).topk(parts - 1)
    shares = slots.gather(1, chosen.unsqueeze(-1).expand(-1, -1, parts)) / totals.unsqueeze(-1)
    pair = torch.where(chosen < order**2, chosen, (chosen - order**2) * (order + 1))
    a, b = (y.gather(1, tone).unsqueeze(-1) for tone in (pair // order, pair % order))
    tracks = each.updated(a, b, (pair % (order + 1) == 0).unsqueeze(-1), n0).merged(shares)
    return tracks, _with_the_rest(totals / masses.sum((1, 2)).unsqueeze(-1))


def _side(belief: Gaussian, log_weights: Tensor) -> Tensor:
    """Near 1 where h1 - h2 points as in the heaviest track, and near 0 where it points away."""
    gap, spread = belief.first - belief.second, belief.spread
    variance = (spread.first + spread.second - 2 * spread.cross.real).abs()
    heaviest = log_weights[:, :-1].argmax(-1, keepdim=True)
    agreement = (gap * gap.gather(1, heaviest).conj()).real
    return (
        (4 * agreement / (variance + variance.gather(1, heaviest) + 1e-12)).clamp(-14, 14).sigmoid()
    )


def _with_the_rest(weights: Tensor) -> Tensor:
    rest = (1 - weights.sum(-1, keepdim=True)).clamp_min(0)
    return torch.cat([weights, _REST_KEPT * rest + _DOUBT], dim=-1)


def _predictive(
    energies: Tensor, y: Tensor, n0: Tensor, forward: Factor, backward: Factor
) -> Tensor:
    products = tree_map(
        lambda x, z: (x.unsqueeze(-1) + z.unsqueeze(-2)).flatten(-2), forward, backward
    )
    weights, chosen = products.log_mass().softmax(-1).topk(_PRODUCTS)
    kept = tree_map(lambda x: x.gather(-1, chosen), products).gaussian()
    energy = energies[:, None, :1], energies[:, None, 1:]
    belief = tree_map(lambda x: x.unsqueeze(-2), _joined(kept, _prior_like(y, energy)))
    a, b, shared = (x.unsqueeze(-1) for x in _pairs_of(y))
    densities = belief.log_density(a, b, shared, n0[..., None, None])
    return (densities + (_with_the_rest(weights) + 1e-30).log().unsqueeze(-2)).logsumexp(-1)
