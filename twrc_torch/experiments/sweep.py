"""Runs a trial over Eb/N0, and keeps its folder, its log and the terminal up to date."""

import contextlib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twrc_torch._parts import check_call
from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.monte_carlo import Limits, Points, Trial, recount, simulate
from twrc_torch.evaluation.results import Results, config_of, curve_rows, save_counts, shown_curves
from twrc_torch.evaluation.stored_run import Witness, claimed_by_leader
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.experiments import Stopping
from twrc_torch.options.request import Request
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display, text_table
from twrc_torch.reporting.live_board import Figures, LiveBoard
from twrc_torch.reporting.pace import Pace

Callback = Callable[[Results], object]


def error_figures(results: Results) -> Figures:
    # Imported here so that `import twrc_torch` loads no plotting library.
    from twrc_torch.reporting import plots

    return {"ber": plots.sweep_figure(shown_curves(results), results.title)}


@dataclass(frozen=True)
class Sweep:
    command: str
    request: Request
    link: Link
    curves: list[Any]
    trial: Trial
    stopping: Stopping
    figures: Callable[[Results], Figures] = error_figures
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
            board = LiveBoard(
                target,
                title,
                lambda: _table(results),
                lambda: self.figures(results) if points else {},
            )
            board.refresh("starting", _frames_in(points))
            ending = "interrupted"
            stack.callback(lambda: board.finish(ending, _frames_in(points)))
            stack.callback(self._save, results, witness, target)
            stack.enter_context(display).begin_counts()
            workers, saving = Workers(self.link, request.runtime.threads), Pace.for_saving()
            rounds = simulate(self.trial, stopping.ebn0, limits, workers, points)
            for ebn0, ended in stack.enter_context(contextlib.closing(rounds)):
                witness.observe(target, points)
                if saving.is_due:
                    with saving.timed():
                        self._save(results, witness, target)
                share = limits.progress(self.trial.slowest(points[ebn0]))
                display.show_counts(points[ebn0][-1].row(ebn0), share, ended)
                place = f"point {stopping.ebn0.index(ebn0) + 1} of {len(stopping.ebn0)}"
                board.refresh(f"running: {place}, {ebn0:g} dB, {share:.0%}", _frames_in(points))
                if callback is not None and any(cluster.gather(bool(callback(results)))):
                    ending = "stopped by its callback"
                    return results
            ending = "finished"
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

    def _save(self, results: Results, witness: Witness, folder: Path | None) -> None:
        if folder is not None and results.points:
            witness.record(folder, results.points)
            save_counts(results, folder)
            run_folder.write_csv(folder / "results.csv", self.rows(results))


def _frames_in(points: Points) -> int:
    return sum(counts[0].frames for counts in points.values())


def _table(results: Results) -> str:
    """Of each scheme, or of the last iteration."""
    if not isinstance(results.curves[0], str):
        return text_table(curve_rows(results))
    return "\n\n".join(f"{c}\n{text_table(curve_rows(results, c))}" for c in results.curves)


def _stored_points(folder: Path | None) -> Points:
    if folder is None or not (folder / "counts.json").exists():
        return {}
    return Results.load(folder).points
