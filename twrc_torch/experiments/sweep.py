"""Runs a trial over Eb/N0, and keeps its folder and the terminal up to date."""

import contextlib
import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twrc_torch._parts import check_call
from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.monte_carlo import Limits, Points, Trial, recount, simulate
from twrc_torch.evaluation.results import Results, config_of, save_counts, shown_curves
from twrc_torch.evaluation.stored_run import Witness, claimed_by_leader
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.experiments import Stopping
from twrc_torch.options.request import Request
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display

_SECONDS_BETWEEN_SAVES = 1.0
Callback = Callable[[Results], object]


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
    request: Request
    link: Link
    curves: list[Any]
    trial: Trial
    stopping: Stopping
    report: Callable[[Results, Path], None] = write_report
    rows: Callable[[Results], list[dict[str, Any]]] = Results.rows

    def run(self, save: bool, display: Display, callback: Callback | None = None) -> Results:
        request, stopping = self.request, self.stopping
        if callback is not None:
            check_call("callback", callback, "results")
        limits = Limits(stopping.min_frame_errors, stopping.max_frames, stopping.min_ber)
        witness = Witness(self.link, request.has_objects, self.link.noise_density, self._reproduces)
        title, path = request.title, request.runtime.describe()
        with contextlib.ExitStack() as stack:
            claim = request.claim(self.command, self.link)._replace(objection=witness.objection)
            details = {"sweep": vars(stopping), "title": title, "path": path}
            folder, target = stack.enter_context(
                claimed_by_leader(claim, request.run.out, save, details)
            )
            points = cluster.from_leader(lambda: _stored_points(folder))
            results = Results(title, path, self.curves, points, folder, config_of(claim.identity))
            display.say(f"{title}\npath: {path}")
            if points:
                display.say(f"resuming {folder}")
            stack.callback(self._save, results, target, final=True)
            stack.enter_context(display)
            workers, saved = Workers(self.link, request.runtime.threads), time.monotonic()
            rounds = simulate(self.trial, stopping.ebn0, limits, workers, points)
            for ebn0, ended in stack.enter_context(contextlib.closing(rounds)):
                witness.record(target, points)
                if ended or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    self._save(results, target, final=False)
                    saved = time.monotonic()
                progress = limits.progress(self.trial.slowest(points[ebn0]))
                display.show(points[ebn0][-1].row(ebn0), progress, ended)
                if callback is not None and any(cluster.gather(bool(callback(results)))):
                    return results
        if skipped := [f"{x:g}" for x in stopping.ebn0 if x not in points]:
            span = skipped[0] if len(skipped) == 1 else f"{skipped[0]} to {skipped[-1]}"
            display.say(f"skipped {span} dB: the BER fell below {stopping.min_ber:g} (--min-ber)")
        return results

    def _reproduces(self, folder: Path, probed: Collection[float]) -> bool:
        points = {x: counts for x, counts in _stored_points(folder).items() if x not in probed}
        if not points:
            return True
        ebn0 = min(points, key=lambda x: (not points[x][0].bit_errors, points[x][0].frames))
        then, now = points[ebn0], recount(self.trial, ebn0, points[ebn0][0].frames)
        # After many iterations, rounding on another machine moves the bits of a failing frame.
        return math.isclose(
            then[0].squared_bit_errors, now[0].squared_bit_errors, rel_tol=1e-4
        ) and all(
            math.isclose(a.frame_errors, b.frame_errors, rel_tol=0.005, abs_tol=1)
            for a, b in zip(then, now, strict=True)
        )

    def _save(self, results: Results, folder: Path | None, final: bool) -> None:
        if folder is not None and results.points:
            save_counts(results, folder)
            run_folder.write_csv(folder / "results.csv", self.rows(results))
            if final:
                self.report(results, folder)


def _stored_points(folder: Path | None) -> Points:
    if folder is None or not (folder / "counts.json").exists():
        return {}
    return Results.load(folder).points
