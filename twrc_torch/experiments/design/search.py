"""Picks among proposed degrees by simulation, and confirms the choice on other frames."""

import dataclasses

from twrc_torch.evaluation.results import Results, curve_rows, shown_curves
from twrc_torch.evaluation.statistics import Counts
from twrc_torch.experiments.ber import count_errors
from twrc_torch.experiments.design.candidates import Candidate
from twrc_torch.experiments.design.links import with_code
from twrc_torch.experiments.design.matching import LEVELS
from twrc_torch.options.execution import Run
from twrc_torch.options.experiments import Stopping
from twrc_torch.options.request import Request
from twrc_torch.reporting.display import Display, text_table
from twrc_torch.reporting.live_board import Figures

_MOST_POINTS = 16


class Search:
    def __init__(self, asked: Request, frames: int, display: Display) -> None:
        self._asked, self._frames, self._display = asked, frames, display
        self.ebn0 = self._found_at = 0.0
        self._chosen: Candidate | None = None
        self._results: Results | None = None

    def request_for(self, candidate: Candidate) -> Request:
        seed = self._asked.run.seed
        return with_code(self._asked, code="ira", degrees=candidate.text, code_seed=seed)

    def _simulated(self, candidate: Candidate, ebn0: float, seed: int, frames: int) -> Results:
        request = dataclasses.replace(self.request_for(candidate), run=Run(seed))
        errors = max(frames // 3, 16)
        stopping = Stopping(ebn0=(ebn0,), min_frame_errors=errors, max_frames=frames)
        return count_errors(request, stopping, False, Display(False))

    def choose(self, proposed: list[Candidate]) -> Candidate:
        """All decode the same frames, at an Eb/N0 where some of those get through."""

        def counts(candidate: Candidate, ebn0: float) -> Counts:
            return self._simulated(candidate, ebn0, self._asked.run.seed, self._frames).curve()[0][
                1
            ]

        ebn0, step = self.ebn0, 0.15
        while (first := counts(proposed[0], ebn0)).fer.value > 0.6 and step < 10:
            ebn0, step = round(ebn0 + step, 2), 1.5 * step
        scores = []
        for candidate in proposed:
            own = first if candidate is proposed[0] else counts(candidate, ebn0)
            self._display.say(f"FER {own.fer.value:.3f} at {ebn0:g} dB with {candidate.text}")
            scores.append((own.fer.value, own.ber.value))
        self._chosen, self._found_at = proposed[scores.index(min(scores))], ebn0
        return self._chosen

    def confirm(self) -> Results:
        """Steps along Eb/N0 until FER 0.1 lies between two points."""
        assert self._chosen is not None
        ebn0, step, seed = self._found_at, 0.1, self._asked.run.seed ^ 1
        for _ in range(_MOST_POINTS):
            latest = self._simulated(self._chosen, ebn0, seed, self._frames)
            self._results = self._results or latest
            self._results.points |= latest.points
            rates = [counts.fer.value for _, counts in self._results.curve()]
            if min(rates) <= 0.1 <= max(rates):
                break
            ebn0, step = round(ebn0 + (step if rates[0] > 0.1 else -step), 2), 1.3 * step
        assert self._results is not None
        return self._results

    def table(self) -> str:
        return "" if self._results is None else text_table(curve_rows(self._results))

    def figures(self, title: str) -> Figures:
        from twrc_torch.reporting import plots

        if self._chosen is None:
            return {}
        axes = plots.new_axes(
            "information from checks to message bits", "information back to the checks", title
        )
        from_checks, label = (
            self._chosen.from_checks,
            f"demapper and message bits, {self.ebn0:g} dB",
        )
        axes.plot(from_checks, self._chosen.from_bits, color=plots.COLOURS[0], label=label)
        axes.plot(from_checks, LEVELS, "k", lw=1, label="checks and accumulator")
        axes.set(xlim=(0, 1), ylim=(max(self._chosen.from_bits[0] - 0.15, 0), 1.005))
        axes.legend(loc="lower right")
        figures = {"exit": plots.figure_of(axes)}
        if self._results is not None:
            last = dict([*shown_curves(self._results).items()][-1:])
            figures["fer"] = plots.sweep_figure(last, title, "fer")
        return figures
