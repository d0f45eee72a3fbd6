"""What the relay's and the terminal's receivers share: a likelihood, then the loop."""

from typing import cast

import torch
from torch import Tensor, nn

from twrc_torch._checks import check_tensor, from_numpy
from twrc_torch._parts import check_call, name_of
from twrc_torch.algorithms.messages import bounded
from twrc_torch.demodulation.analytic import AnalyticLikelihood
from twrc_torch.demodulation.points import constellation_in, dimensions_for
from twrc_torch.demodulation.somap import classes_of
from twrc_torch.parts.boundary import Shape, call_likelihood
from twrc_torch.parts.traits import is_analytic, is_stock_somap, is_trusted
from twrc_torch.protocols import LikelihoodLike, Observation, TransmitterLike
from twrc_torch.receivers.evidence import Evidence, Observed, check_frames_first, map_frames
from twrc_torch.receivers.loop import Decoded, IterativeLoop


class Receiver(nn.Module):
    terminals: int

    def __init__(
        self, transmitter: TransmitterLike, likelihood: LikelihoodLike, loop: IterativeLoop
    ) -> None:
        super().__init__()
        check_call("likelihood", likelihood, "y", "n0", "gains")
        if (
            is_trusted(likelihood)
            and getattr(likelihood, "terminals", self.terminals) != self.terminals
        ):
            raise ValueError(
                f"{name_of(self)} needs a likelihood with terminals={self.terminals}, "
                f"but {name_of(likelihood)} has terminals={3 - self.terminals}"
            )
        points = constellation_in(likelihood) if is_trusted(likelihood) else None
        if points and points.order != transmitter.order:
            raise ValueError(
                f"the constellation has {points.order} points, but the transmitter has order "
                f"{transmitter.order}"
            )
        self.frame_shape = (transmitter.symbols, transmitter.order)
        self.likelihood, self.loop = likelihood, loop

    def forward(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None, *, history: bool = False
    ) -> Decoded:
        """Decodes complex y [..., symbols, D]; with `history`, keeps every iteration's LLRs.

        `n0` is a number or broadcasts to [..., symbols]. `gains` is needed only with CSI. With a
        likelihood of your own, y and the gains have whatever shape it takes.
        """
        evidence, batch = self.evidence(y, from_numpy(n0), gains)
        decoded = self.loop(evidence, history)
        return type(decoded)(*[x if x is None else x.reshape(batch + x.shape[1:]) for x in decoded])

    def table(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The likelihood's checked output: [..., symbols, M, M], or for one terminal [..., M]."""
        return bounded(self._unbounded_table(y, n0, gains))

    def _unbounded_table(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Tensor:
        self._check(y)
        symbols, order = self.frame_shape
        shape: Shape = (..., symbols, *[order] * self.terminals)
        return call_likelihood(self.likelihood, Observation(y, n0, gains), shape)

    def evidence(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None
    ) -> tuple[Evidence, torch.Size]:
        """What the loop works on, with the frames on one axis; and the axes that they came in."""
        stock_somap, loop = is_stock_somap(self.loop.somap), self.loop
        xor = self.terminals == 2 and loop.kind == "xor"
        if stock_somap and xor and is_analytic(self.likelihood):
            self._check(y)
            classes = cast(AnalyticLikelihood, self.likelihood).xor_classes(y, n0, gains)
        elif stock_somap:
            table = self._unbounded_table(y, n0, gains)
            classes = classes_of(table, self.terminals, loop.kind, loop.backend)
        else:
            return self._observed(y, n0, gains)
        return classes.reshape(-1, *classes.shape[-2:]), classes.shape[:-2]

    def _observed(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None
    ) -> tuple[Observed, torch.Size]:
        table = self.table(y, n0, gains)
        batch = table.shape[: -1 - self.terminals]
        if isinstance(n0, Tensor) and n0.dim():
            # Its last axis is that of y, which may hold more symbols than the table, as pilots.
            n0 = n0.to(table.device)
            n0 = n0.expand(*batch, n0.shape[-1] if n0.shape[-1] > 1 else self.frame_shape[0])
        observed = Observed(Observation(y, n0, gains), table)
        check_frames_first(f"for the somap {name_of(self.loop.somap)}, y", observed, batch)
        return map_frames(lambda x: x.reshape(-1, *x.shape[len(batch) :]), observed), batch

    def _check(self, y: Tensor) -> None:
        check_tensor("y", y)
        if is_analytic(self.likelihood):
            symbols, size = (
                self.frame_shape[0],
                dimensions_for(self.likelihood, self.frame_shape[1]),
            )
            if y.shape[-2:] != (symbols, size):
                raise ValueError(f"y must have shape [..., {symbols}, {size}], got {list(y.shape)}")
