"""EXIT charts: what the demapper and the decoder tell each other, and the predicted threshold."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import check_rules
from twrc_torch.algorithms.messages import saturate
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.display import aligned
from twrc_torch.experiments.experiment_options import EXIT_OPTIONS, Charting
from twrc_torch.experiments.information import bit_information
from twrc_torch.experiments.life_cycle import Audience, Figures, Running
from twrc_torch.link.chain import Link, xor_of
from twrc_torch.link.description import Description, describe
from twrc_torch.link.fields import command
from twrc_torch.link.identity import Witness, claim_of
from twrc_torch.link.keywords import ExitKeywords
from twrc_torch.receive.soft_mapper import FIRST_REFINED, RefiningSOMAP
from twrc_torch.receive.stopping import Evidence
from twrc_torch.storage import run_folder
from twrc_torch.transmit.transmitter import tones_to_bits

CONVERGED = 0.99  # of the decoder's extrinsic information
PRIORS = np.linspace(0, 1, 11)
Curve = tuple[np.ndarray, np.ndarray]  # information in, information out
_MAX_METRICS = 2**28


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
    """Measures the demapper's and the decoder's curves on one set of frames."""

    def __init__(self, link: Link, frames: int, workers: Workers) -> None:
        self.link, self.frames, self.workers = link, range(frames), workers
        self.loop = link.stock_receiver.loop
        tones = link.measured(lambda sent, _: sent.tones, 1.0, 0, self.frames)
        tones = tones if self.loop.codewords == 2 else xor_of(tones).unsqueeze(1)
        bits = tones_to_bits(tones, link.transmitter.order).flatten(2)
        self.bits = bits[..., : self.loop.positions.shape[-1]].flatten(1).float()
        noise = link.draws(0, self.frames).normal("a priori", self.bits.shape[1])
        self.noise = math.sqrt(2) * noise.real

    def decoder(self) -> Curve:
        """The median frame's curve after all iterations, so its cliff is where half fail."""
        points = self._decoder_at(np.linspace(0, 1, 21))
        for _ in range(2):  # look closer at the cliff
            after = min((x for x, out in points.items() if out >= CONVERGED), default=1.0)
            before = max((x for x in points if x < after), default=0.0)
            points |= self._decoder_at(np.linspace(before, after, 6)[1:-1])
        inputs = sorted(points)
        return np.array(inputs), np.array([points[x] for x in inputs])

    def demapper(self, ebn0_db: float) -> Curve:
        """The demapper's curve at that Eb/N0, for the mean over the frames."""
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
        """Whether the loop converges if it follows the two curves."""
        demapper, fed_back = self.demapper(ebn0_db), 0.0
        for _ in range(200 if self.loop.feedback else 1):
            fed_back = float(np.interp(np.interp(fed_back, *demapper), *decoder))
        return fed_back >= CONVERGED

    def _decoder_at(self, inputs: np.ndarray) -> dict[float, float]:
        """The decoder's information out, for each information in."""

        def out(information: float) -> float:
            channel, state = self._prior(information), None
            for weights in self.loop.weights_by_iteration(channel):
                _, extrinsic, state = self.loop.decode(channel, state, weights)
            return self._information(extrinsic).median().item()

        return dict(zip(inputs.tolist(), self.workers.map(out, inputs.tolist()), strict=True))

    @torch.no_grad()
    def _evidence(self, ebn0_db: float) -> Evidence:
        """The demapper's input. Every Eb/N0 gets the same fading and unscaled noise."""
        n0 = self.link.noise_density(ebn0_db)
        return self.link.measured(self.link.evidence, n0, 0, self.frames)

    def _prior(self, information: float) -> Tensor:
        """Gaussian LLRs that carry so much information about the sent bits."""
        deviation = float(np.interp(information, *gaussian_information()))
        llr = deviation**2 * (self.bits - 0.5) + deviation * self.noise
        return saturate(llr.unsqueeze(-1)).to(self.link.traits.loop_precision)

    def _information(self, messages: Tensor) -> Tensor:
        """The information that the messages carry about the sent bits, for each frame."""
        return bit_information(messages.squeeze(-1), self.bits).mean(-1)


def check_can_be_charted(description: Description, name: str, purpose: str) -> None:
    """Refuses a link whose curves the command of that `name` cannot measure, for its `purpose`."""
    description.check_has_loop(purpose)
    options = {x: getattr(description.scenario, x) for x in ("uncoded", "decoder", "unaligned")}
    check_rules({"command": name} | options)


@command("measuring the chart", EXIT_OPTIONS)
def exit_chart(
    *, save: bool = False, verbose: bool = False, **options: Unpack[ExitKeywords]
) -> ExitChart:
    """Measures a link's EXIT chart and predicts its threshold, as `twrc exit` does.

    An extrinsic information transfer (EXIT) chart shows how much information the SOMAP and the
    decoder each give out, against how much they are given.

    Args:
        save, verbose: as for `ber_sweep`.

    Returns:
        An `ExitChart`, with the curves and the least Eb/N0 at which the loop can converge.

    >>> from twrc_torch import exit_chart
    >>> 10 < exit_chart(k=40, iterations=4, frames=8).threshold_db < 20
    True
    """
    description, charting = describe(options, Charting)
    check_can_be_charted(description, "exit", "an EXIT chart")
    audience, nothing = Audience(save, verbose), (np.empty(0), np.empty(0))
    with description.link() as link:
        _check_size(link, charting.frames)
        claim = claim_of("exit", description, link, early_stop=False, **vars(charting))
        witness = Witness(link, description.has_objects, link.noise_density)
        run = Running.on(description, witness, claim, charting, audience)
        with run, Workers(link, description.runtime.threads) as workers:
            chart = ExitChart(None, nothing, {}, nothing, run.folder)
            table, store = functools.partial(_table, chart), functools.partial(_store, chart)
            run.watch(table, functools.partial(_figures, chart, claim.title), store)
            _measure(chart, Transfer(link, charting.frames, workers), charting, run)
    if chart.threshold_db is None:
        audience.say("the tunnel stays shut up to 60 dB")
    else:
        audience.say(f"predicted threshold: {chart.threshold_db:.2f} dB")
    audience.say_where("results.csv, exit.png and TensorBoard logs", run.folder)
    return chart


def _measure(chart: ExitChart, transfer: Transfer, charting: Charting, run: Running) -> None:
    """Fills in the chart, in an order that shows something early."""
    run.report("the decoder's curve", 0)
    chart.decoder = transfer.decoder()
    run.report("the threshold", 1)
    chart.threshold_db = threshold = transfer.threshold(chart.decoder)
    around = (20.0,) if threshold is None else (round(threshold, 2), round(threshold + 0.5, 2))
    for ebn0 in charting.ebn0 or around:
        run.report(f"the demapper's curve at {ebn0:g} dB", 2 + len(chart.demapper))
        chart.demapper[ebn0] = transfer.demapper(ebn0)
    chart.trajectory = transfer.trajectory(max(chart.demapper))


def _store(chart: ExitChart, folder: Path) -> None:
    run_folder.write_csv(folder / "results.csv", _rows(chart))
    run_folder.write_json(folder / "threshold.json", {"threshold_db": chart.threshold_db})


def _check_size(link: Link, frames: int) -> None:
    """Refuses more frames than fit in memory, since all of them are held at once."""
    symbols, order = link.transmitter.symbols, link.transmitter.order
    loop = link.stock_receiver.loop
    entries = order if link.traits.stock.somap and loop.kind == "xor" else order**2
    most = _MAX_METRICS // (symbols * entries + 50 * loop.positions.numel())
    if frames > most:
        raise ValueError(f"frames must be at most {most} for this frame size, got {frames}")


def _rows(chart: ExitChart) -> list[dict[str, Any]]:
    top = max(chart.demapper, default="")
    curves = [("decoder", "", chart.decoder), ("trajectory", top, chart.trajectory)]
    curves += [("demapper", ebn0, curve) for ebn0, curve in chart.demapper.items()]
    return [
        {"curve": name, "ebn0_db": ebn0, "information_in": x, "information_out": y}
        for name, ebn0, curve in curves
        for x, y in np.transpose(curve).tolist()
    ]


def _table(chart: ExitChart) -> str:
    lines = [["curve", "Eb/N0", "information in", "out"]]
    for row in _rows(chart):
        lines.append([f"{x:.4g}" if isinstance(x, float) else x for x in row.values()])
    return aligned(lines)


def _figures(chart: ExitChart, title: str) -> Figures:
    from twrc_torch import drawing

    axes = drawing.new_axes(
        "information from decoder to demapper", "information from demapper to decoder", title
    )
    axes.plot(*chart.decoder[::-1], "k.-", label="decoder")
    for index, (ebn0, curve) in enumerate(chart.demapper.items()):
        axes.plot(*curve, color=drawing.COLOURS[index % 2 * 2], label=f"demapper, {ebn0:g} dB")
    demapped, decoded = chart.trajectory
    if len(demapped):
        stairs = np.r_[0, decoded], np.r_[demapped, demapped[-1]]
        label = f"receiver, {max(chart.demapper):g} dB"
        axes.step(*stairs, ".-", where="post", color=drawing.COLOURS[1], lw=1, label=label)
        levels = np.concatenate([out for _, out in chart.demapper.values()])
        axes.set(xlim=(0, 1.01), ylim=(max(levels.min() - 0.15, 0), min(levels.max() + 0.05, 1)))
    note = None if chart.threshold_db is None else f"threshold {chart.threshold_db:.2f} dB"
    return {"exit": drawing.with_legend(axes, title=note)}
