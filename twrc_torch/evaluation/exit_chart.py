"""Extrinsic information transfer (EXIT) of the demapper and of the decoder."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.messages import saturate
from twrc_torch.demodulation.refining import FIRST_REFINED, RefiningSOMAP
from twrc_torch.evaluation.information import bit_information
from twrc_torch.evaluation.link import Link, xor_of
from twrc_torch.evaluation.workers import Workers
from twrc_torch.modulation.fsk import tones_to_bits
from twrc_torch.receivers.evidence import Evidence

CONVERGED = 0.99  # of the decoder's extrinsic information
PRIORS = np.linspace(0, 1, 11)
Curve = tuple[np.ndarray, np.ndarray]  # information in, information out


@dataclasses.dataclass
class ExitChart:
    """Curves are pairs of arrays, (information in, information out).

    `trajectory` holds the information out of the demapper and out of the decoder at each iteration,
    at the highest Eb/N0 in `demapper`. `threshold_db` is None if no Eb/N0 opens the tunnel.
    """

    threshold_db: float | None
    decoder: Curve
    demapper: dict[float, Curve]
    trajectory: Curve
    folder: Path | None = None


@functools.cache
def gaussian_information() -> Curve:
    """(J(σ), σ): the information in LLRs of mean ±σ²/2 and variance σ², by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    deviation = np.linspace(0, 12, 1201)[:, None]
    loss = np.logaddexp(0, -(deviation**2 / 2 + deviation * nodes)) @ weights / weights.sum()
    return 1 - loss / math.log(2), deviation[:, 0]


class Transfer:
    """Measures both transfers on one set of frames, with Gaussian a priori LLRs."""

    def __init__(self, link: Link, frames: int, workers: Workers) -> None:
        self.link, self.frames, self.workers = link, range(frames), workers
        self.loop = link.opened.loop
        tones = link.measured(lambda sent, _: sent.tones, 1.0, 0, self.frames)
        tones = tones if self.loop.codewords == 2 else xor_of(tones).unsqueeze(1)
        bits = tones_to_bits(tones, link.transmitter.order).flatten(2)
        self.bits = bits[..., : self.loop.positions.shape[-1]].flatten(1).float()
        noise = link.draws(0, self.frames).normal("a priori", self.bits.shape[1])
        self.noise = math.sqrt(2) * noise.real

    def decoder(self) -> Curve:
        """After all its iterations, for the median frame, so that the cliff is where half fail."""
        points = self._decoder_at(np.linspace(0, 1, 21))
        for _ in range(2):  # look closer at the cliff
            after = min((x for x, out in points.items() if out >= CONVERGED), default=1.0)
            before = max((x for x in points if x < after), default=0.0)
            points |= self._decoder_at(np.linspace(before, after, 6)[1:-1])
        inputs = sorted(points)
        return np.array(inputs), np.array([points[x] for x in inputs])

    def demapper(self, ebn0_db: float) -> Curve:
        return PRIORS, self.demapped(ebn0_db, PRIORS, lambda x: self._information(x).mean().item())

    def demapped(
        self, ebn0_db: float, priors: np.ndarray, summary: Callable[[Tensor], Any]
    ) -> np.ndarray:
        """A summary of the demapper's messages for each a priori information.

        They are those of its first pass, or of the first in which it refines its gains.
        """
        evidence = self._evidence(ebn0_db)
        refines = isinstance(self.loop.somap, RefiningSOMAP)
        iteration = FIRST_REFINED[self.loop.kind] if refines else 0

        def out(prior: float) -> Any:
            return summary(self.loop.demap(evidence, self._prior(prior), None, iteration)[0])

        return np.array(self.workers.map(out, priors.tolist()))

    def threshold(self, decoder: Curve) -> float | None:
        """The least Eb/N0 at which the tunnel between the curves is open, by bisection."""
        low, high = -10.0, 60.0
        if not self._is_open(high, decoder):
            return None
        while high - low > 0.01:
            middle = (low + high) / 2
            low, high = (low, middle) if self._is_open(middle, decoder) else (middle, high)
        return high

    @torch.no_grad()
    def trajectory(self, ebn0_db: float) -> Curve:
        """The real receiver's information out of the demapper and the decoder, by iteration."""
        steps = [
            [self._information(x).median().item() for x in (step.beliefs.z, step.beliefs.v)]
            for step in self.loop.unrolled(self._evidence(ebn0_db), may_stop=False)
        ]
        return np.array(steps)[:, 0], np.array(steps)[:, 1]

    def _is_open(self, ebn0_db: float, decoder: Curve) -> bool:
        demapper, fed_back = self.demapper(ebn0_db), 0.0
        for _ in range(200 if self.loop.feedback else 1):
            fed_back = float(np.interp(np.interp(fed_back, *demapper), *decoder))
        return fed_back >= CONVERGED

    def _decoder_at(self, inputs: np.ndarray) -> dict[float, float]:
        def out(information: float) -> float:
            channel, state = self._prior(information), None
            for weights in self.loop.weights_by_iteration(channel):
                _, extrinsic, state = self.loop.decode(channel, state, weights)
            return self._information(extrinsic).median().item()

        return dict(zip(inputs.tolist(), self.workers.map(out, inputs.tolist()), strict=True))

    @torch.no_grad()
    def _evidence(self, ebn0_db: float) -> Evidence:
        """Every Eb/N0 gets the same fading and unscaled noise."""
        n0 = self.link.noise_density(ebn0_db)
        return self.link.measured(self.link.evidence, n0, 0, self.frames)

    def _prior(self, information: float) -> Tensor:
        deviation = float(np.interp(information, *gaussian_information()))
        llr = deviation**2 * (self.bits - 0.5) + deviation * self.noise
        return saturate(llr.unsqueeze(-1)).to(self.link.traits.loop_precision)

    def _information(self, messages: Tensor) -> Tensor:
        return bit_information(messages.squeeze(-1), self.bits).mean(-1)
