"""Runs a trial over Eb/N0, and keeps its folder and the terminal up to date."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.monte_carlo import Limits, Points, Trial, simulate
from twrc_torch.evaluation.results import Results, save_counts, shown_curves
from twrc_torch.evaluation.stored_run import claimed_by_leader
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.scenario import Runtime
from twrc_torch.options.stopping import Stopping
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display

_SECONDS_BETWEEN_SAVES = 1.0


def write_scalars(results: Results, folder: Path) -> None:
    from twrc_torch.reporting import boards

    with boards.fresh_board(folder) as writer:
        boards.log_error_rates(writer, shown_curves(results))


def write_report(results: Results, folder: Path) -> None:
    # Imported here so that `import twrc_torch` loads no plotting library.
    from twrc_torch.reporting import boards, plots

    with boards.fresh_board(folder) as writer:
        boards.log_error_rates(writer, shown_curves(results))
        figure = plots.sweep_figure(shown_curves(results), results.title)
        boards.save_figures(folder, {"ber": figure}, writer)


@dataclass(frozen=True)
class Sweep:
    command: str
    identity: dict[str, Any]
    title: str
    curves: list[Any]
    trial: Trial
    stopping: Stopping
    runtime: Runtime
    folder: Path | None
    report: Callable[[Results, Path], None] = write_report
    rows: Callable[[Results], list[dict[str, Any]]] = Results.rows

    def run(self, display: Display) -> Results:
        stopping, runtime = self.stopping, self.runtime
        limits = Limits(stopping.min_frame_errors, stopping.max_frames, stopping.min_ber)
        with contextlib.ExitStack() as stack:
            results = self._open(stack)
            display.say(f"{self.title}\npath: {results.path}")
            if results.points:
                display.say(f"resuming {self.folder}")
            stack.callback(self._save, results, final=True)
            stack.enter_context(display)
            workers, saved = Workers(runtime.path, runtime.threads), time.monotonic()
            for ebn0, ended in simulate(self.trial, stopping.ebn0, limits, workers, results.points):
                if ended or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    self._save(results, final=False)
                    saved = time.monotonic()
                counts = results.points[ebn0]
                progress = limits.progress(self.trial.slowest(counts))
                display.show(counts[-1].row(ebn0), progress, ended)
        if skipped := [f"{x:g}" for x in self.stopping.ebn0 if x not in results.points]:
            span = skipped[0] if len(skipped) == 1 else f"{skipped[0]} to {skipped[-1]}"
            display.say(
                f"skipped {span} dB: the BER fell below {self.stopping.min_ber:g} (--min-ber)"
            )
        return results

    def _open(self, stack: contextlib.ExitStack) -> Results:
        results = Results(self.title, self.runtime.describe(), self.curves, {}, self.folder)
        details = {"sweep": vars(self.stopping), "title": self.title, "path": results.path}
        stack.enter_context(claimed_by_leader(self.folder, self.command, self.identity, details))
        results.points = cluster.from_leader(self._stored_points)
        return results

    def _stored_points(self) -> Points:
        if self.folder is None or not (self.folder / "counts.json").exists():
            return {}
        return Results.load(self.folder).points

    def _save(self, results: Results, final: bool) -> None:
        if self.folder is not None and results.points and cluster.is_leader():
            save_counts(results, self.folder)
            run_folder.write_csv(self.folder / "results.csv", self.rows(results))
            if final:
                self.report(results, self.folder)
