"""Scores the pieces of algorithms/tone_chain.py, by the tones of plain FSK or by learned shapes."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import bits_per_symbol, check_integer
from twrc_torch._checks import check_output, name_of
from twrc_torch._torch_internals import follows_input
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.algorithms.tone_chain import Pieces
from twrc_torch.algorithms.waveforms import phasor
from twrc_torch.protocols import Arrivals, Observation
from twrc_torch.receive.tones import as_observation

_LEAST_N0 = {torch.float32: 1e-5, torch.float64: 1e-12}  # of a row's energy, for rounding's sake


class PieceLikelihood(nn.Module):
    """The likelihood of an `UnalignedReceiver`. It maps samples, N0 and `Arrivals` to `Pieces`.

    The samples are [frames, rows, S]. At the time t from 0 to 1 within a symbol, it expects tone q
    of a terminal whose carrier is off by f to be::

        shape[q](t) · exp(j 2π (q + f) t) / √S

    Args:
        order: M, the number of tones.
        harmonics: with 0, every shape is 1, which is plain FSK. Otherwise the shapes are trainable
            sums of so many cosines cos(π k t). The assumed noise is then trainable too: N0 plus a
            share of the received power.

    >>> import torch
    >>> from twrc_torch import PieceLikelihood
    >>> PieceLikelihood(4, harmonics=6).shapes(torch.linspace(0, 1, 50)).shape
    torch.Size([4, 50])
    """

    def __init__(self, order: int, harmonics: int = 0) -> None:
        super().__init__()
        bits_per_symbol(order)
        self.order, self.harmonics = order, check_integer("harmonics", harmonics, 0, 64)
        self.weights = nn.Parameter(torch.zeros(order, harmonics, 2), harmonics > 0)
        self.excess = nn.Parameter(torch.tensor(0.1 if harmonics else 0.0), harmonics > 0)

    def settings(self) -> dict[str, int]:
        """The arguments that build it again."""
        return {"order": self.order, "harmonics": self.harmonics}

    def shapes(self, times: Tensor) -> Tensor:
        """The complex shapes [..., M, samples] at the times [..., samples]."""
        numbers = torch.arange(self.harmonics, device=times.device).unsqueeze(-1)
        cosines = (math.pi * numbers * times.unsqueeze(-2)).cos()
        real, imaginary = (x @ cosines for x in self.weights.to(times).unbind(-1))
        return torch.complex(1 + real, imaginary)

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, arrivals: Arrivals) -> Pieces:
        if not isinstance(arrivals, Arrivals):
            raise ValueError(
                f"a PieceLikelihood needs unaligned, and got {name_of(arrivals)} for Arrivals"
            )
        y, n0 = as_observation(y, n0, self.excess.dtype, of_tones=False)
        size, power = y.shape[-1], power_of(y)
        energy = power.mean((1, 2), keepdim=True) * size
        n0 = (n0 + self.excess.square() * energy).maximum(_LEAST_N0[n0.dtype] * energy)

        # Each sample's time within each terminal's symbol, and the piece that it lies in.
        middles = (torch.arange(size, device=y.device).to(arrivals.delay) + 0.5) / size
        times = middles - arrivals.starts.frac().unsqueeze(-1)
        halves = torch.stack([times[:, 1] < 0, times[:, 1] >= 0], dim=1).to(n0)
        times = times.remainder(1)
        frequencies = torch.arange(self.order, device=y.device) + arrivals.offsets.unsqueeze(-1)
        tones = self.shapes(times) * phasor(frequencies.unsqueeze(-1) * times.unsqueeze(-2))
        if (labels := arrivals.labels) is not None:
            labels = labels.long().unsqueeze(1)
            frequencies = frequencies.take_along_dim(labels, 2)
            tones = tones.take_along_dim(labels[..., None], 2)
        tones = tones.to(y).unsqueeze(1) * halves[:, :, None, None] / math.sqrt(size)

        correlations = (y * n0.reciprocal()) @ tones.flatten(1, 3).mH
        correlations = correlations.unflatten(-1, tones.shape[1:4])
        overlaps = (tones[:, :, 0].conj() @ tones[:, :, 1].mT).unsqueeze(1) / n0[..., None, None]
        if arrivals.lateness is not None:
            late = phasor((arrivals.lateness[..., None] * frequencies[:, None]).to(n0)).unsqueeze(2)
            correlations = correlations * late
            overlaps = overlaps * (late[..., :1, :].mT * late[..., 1:, :].conj())
        return Pieces(
            correlations,
            overlaps,
            power_of(tones).sum(-1).unsqueeze(1) / n0[..., None, None],
            (power @ halves.mT / -n0)[..., None, None],
        )


def call_for_pieces(likelihood: Any, given: Observation, order: int) -> Pieces:
    """Calls a likelihood that may be the user's. The kernels trust these shapes and types."""
    pieces, (frames, rows, _), name = likelihood(*given), given.y.shape, name_of(likelihood)
    if not isinstance(pieces, Pieces):
        raise ValueError(f"with unaligned, {name} must return Pieces, got {name_of(pieces)}")
    size = 1 if pieces.scores.shape[-2:] == (1, 1) else order
    shapes = (2, order), (order, order), (2, order), (size, size)
    for field, x, shape in zip(Pieces._fields, pieces, shapes, strict=True):
        held = 1 if field in ("overlaps", "energies") and x.shape[1:2] == (1,) else rows
        check_output(f"the {field} of {name}", x, (frames, held, 2, *shape), given.y.device)
    real = torch.promote_types(pieces.correlations.real.dtype, torch.float32)
    return Pieces(*(x.to(real.to_complex()) for x in pieces[:2]), *(x.to(real) for x in pieces[2:]))
