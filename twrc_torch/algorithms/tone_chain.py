"""The likelihood of each tone when the terminals are not aligned, by a forward-backward pass.

Time is cut at both terminals' symbol edges, so that each *piece* holds one tone of each:

    first terminal     |     q1[0]     |     q1[1]     |
    second terminal          |     q2[0]     |     q2[1]     |
    pieces             |  0  |    1    |  2  |    3    |  4  |

A symbol spans two pieces, and neighbouring pieces share a symbol. So the symbols are the *links*
of a chain, in which link j lies between the pieces j - 1 and j. If a and b are the two tones'
samples in a piece, then its samples y have

    log p(y | q1, q2, h1, h2) = -|y - h1 a - h2 b|² / N0

Each gain has a Gaussian prior. It is a point if the gain is known, and the pass is then exact.
Otherwise each tone carries a Gaussian for its gain from its first piece into its second. That
Gaussian has the mean and the variance of a mixture over the other terminal's tone, which is the
pass's only approximation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.algorithms.somap import class_priors

LEAST_SPREAD = 1e-7  # of a gain's variance, over that of its prior


class Pieces(NamedTuple):
    """The terms of each piece's log-likelihood, for the tones p and q and the gains g and h::

        scores[p, q] + 2 Re(g* correlations[0, p] + h* correlations[1, q] - g* h overlaps[p, q])
                     - |g|² energies[0, p] - |h|² energies[1, q]

    A row of y spans one of the first terminal's symbols, and holds two pieces. Below, a and b are
    the tones' samples in a piece. If all rows share the overlaps or the energies, one row will do.

    Attributes:
        correlations: aᴴy / N0 and bᴴy / N0, complex [frames, rows, 2 pieces, 2 terminals, M].
        overlaps: aᴴb / N0, complex [frames, rows, 2 pieces, M, M].
        energies: aᴴa / N0 and bᴴb / N0, [frames, rows, 2 pieces, 2 terminals, M].
        scores: -yᴴy / N0, as [frames, rows, 2 pieces, 1, 1]; or any numbers [..., M, M].

    >>> import torch
    >>> from twrc_torch import Arrivals, PieceLikelihood
    >>> y, told = torch.ones(3, 41, 8) + 0j, Arrivals(torch.rand(3), torch.zeros(3, 2))
    >>> PieceLikelihood(4)(y, 0.1, told).correlations.shape
    torch.Size([3, 41, 2, 2, 4])
    """

    correlations: Tensor
    overlaps: Tensor
    energies: Tensor
    scores: Tensor


class Belief(NamedTuple):
    """For each of a link's tones, given the pieces on one side. The gain's prior is CN(0, 1)."""

    level: Tensor  # the log-likelihood
    mean: Tensor
    spread: Tensor  # the variance
    misfit: Tensor  # the expected sum of |y - its forecast|² over the forecast's variance


def absorb(mean: Tensor, variance: Tensor, pull: Tensor, precision: Tensor) -> tuple[Tensor, ...]:
    """A gain h ~ CN(mean, variance) meets the likelihood exp(2 Re(h* pull) - precision |h|²).

    Returns `fit`, `shrink` and `slope`. The likelihood's mean is shrink · exp(fit), and the
    posterior is CN(mean + variance · slope, variance · shrink).
    """
    shrink, surprise = 1 / (1 + variance * precision), pull - precision * mean
    fit = (mean.conj() * (pull + surprise)).real + variance * shrink * power_of(surprise)
    return fit, shrink, shrink * surprise


def merged(parts: Belief, axis: int) -> Belief:
    """One Gaussian in place of the mixture along that axis."""
    shares = parts.level.softmax(axis)
    mean = (shares * parts.mean).sum(axis)
    spread = (shares * (parts.spread + power_of(parts.mean - mean.unsqueeze(axis)))).sum(axis)
    misfit = (shares * parts.misfit).sum(axis)
    return Belief(parts.level.logsumexp(axis), mean, spread.clamp(LEAST_SPREAD, 1), misfit)


def along_chain(pieces: Pieces, prior: Tensor, mean: Tensor, deviation: Tensor) -> Belief:
    """The beliefs [frames, links, M], each from the pieces before its link.

    Here the pieces lie on one axis, and are indexed by the link that ends and then by the one that
    goes on. The gains' means and deviations are [frames, links, 1].
    """
    nothing = torch.zeros_like(prior[:, 0])
    beliefs = [Belief(nothing, nothing * mean[:, 0], nothing + 1, nothing)]
    links = [*zip(prior.unbind(1), mean.unbind(1), deviation.unbind(1), strict=True)]
    for j, piece in enumerate(zip(*(x.unbind(1) for x in pieces), strict=True)):
        (correlation, overlap, energy, score), old = piece, beliefs[-1]
        (own_prior, centre, size), (_, next_centre, next_size) = links[j : j + 2]

        # The gain that ends is integrated out. What remains is a likelihood of the next gain.
        centre, variance = centre + size * old.mean, size.square() * old.spread
        fit, shrink, slope = absorb(centre, variance, correlation[:, 0], energy[:, 0])
        pull = correlation[:, 1:] - overlap.conj() * (centre + variance * slope)[..., None]
        precision = energy[:, 1:] - power_of(overlap) * (variance * shrink)[..., None]
        level = (old.level - old.level.amax(-1, True) + own_prior + shrink.log())[..., None]

        centre, size = next_centre[..., None], next_size[..., None]
        next_fit, shrink, slope = absorb(centre, size.square(), pull, precision.clamp_min(0))
        fit = score + fit[..., None] + next_fit
        pairs = level + shrink.log() + fit, size * slope, shrink, old.misfit[..., None] - fit
        beliefs.append(merged(Belief(*pairs), -2))
    return Belief(*(torch.stack(x, dim=1) for x in zip(*beliefs, strict=True)))


def in_chain_order(pieces: Pieces) -> Pieces:
    """As `along_chain` takes them. In a row's first piece, the second terminal's symbol ends."""
    swapped = pieces[0].flip(-2), pieces[1].mH, pieces[2].flip(-2), pieces[3].mT
    halves = ([x[:, :, 0], y[:, :, 1]] for x, y in zip(swapped, pieces, strict=True))
    return Pieces(*(torch.stack(x, 2).flatten(1, 2) for x in halves))


def chain_pass(
    pieces: Pieces, starts: Tensor, v: Tensor, mean: Tensor, deviation: Tensor, doubt: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Runs along the chain in both directions, which meet in the middle of every symbol.

    Args:
        starts: the row in which each terminal's first symbol starts, [frames, terminals].
        v: the a priori LLRs [frames, symbols, terminals, mu].
        mean, deviation: of the gains' priors [frames, symbols, terminals].
        doubt: N0 is taken to be so many times as large, [frames, rows].

    Returns:
        The tones' extrinsic log-likelihoods [frames, symbols, terminals, M], the largest 0. Then
        the `pull` and the `precision` of what the chain says of each gain beyond its prior. Last,
        each frame's misfit: the expected |y - h1 a - h2 b|² over the noise's assumed density,
        which is about the number of samples if the model is right.
    """
    pieces = Pieces(*(x / doubt[..., None, None, None] for x in pieces))
    (frames, symbols, terminals), links = mean.shape, 2 * doubt.shape[1] + 1
    numbers = torch.arange(2 * symbols, device=v.device).view(-1, 2)[:, :terminals]
    places = (numbers + 2 * starts.unsqueeze(1) + 1).view(frames, -1, 1)

    def by_link(x: Tensor) -> Tensor:
        """Outside a terminal's frame its links hold zeros, which is a gain known to be 0."""
        x = x.flatten(1, 2)
        return x.new_zeros(frames, links, x.shape[-1]).scatter(1, places.expand_as(x), x)

    def by_symbol(x: Tensor) -> Tensor:
        return x.take_along_dim(places, 1).unflatten(1, (symbols, terminals))

    # The chain looks the same from its other end, so both directions run as one batch.
    prior = class_priors(v.unsqueeze(-1))
    pieces = in_chain_order(Pieces(*(torch.cat([x, x.flip(1, 2)]) for x in pieces)))
    of_links = map(by_link, (prior, mean.unsqueeze(-1), deviation.unsqueeze(-1)))
    both = along_chain(pieces, *(torch.cat([x, x.flip(1)]) for x in of_links))
    early = Belief(*(by_symbol(x[:frames]) for x in both))
    late = Belief(*(by_symbol(x[frames:].flip(1)) for x in both))

    # Without the prior, which both beliefs hold, the later one is a likelihood.
    pull, precision = late.mean / late.spread, 1 / late.spread - 1
    fit, shrink, slope = absorb(early.mean, early.spread, pull, precision)
    fit = fit - power_of(late.mean) / late.spread + (shrink / late.spread).log()
    tones = early.level + late.level + fit
    tones = tones - tones.amax(-1, keepdim=True)
    centre, spread = early.mean + early.spread * slope, early.spread * shrink
    gain = merged(Belief(tones + prior, centre, spread, power_of(centre) + spread - 1), -1)

    scale = deviation.where(deviation > 0, 1).reciprocal()
    precision = (1 / gain.spread - 1) * scale.square()
    pull = precision * mean + gain.mean / gain.spread * scale
    # The forecasts' misfit holds that of the gains to their priors, which is not the noise's.
    last = Belief(*(x[:frames, -1] for x in both))
    return tones, pull, precision, merged(last, -1).misfit - gain.misfit.sum((1, 2))
