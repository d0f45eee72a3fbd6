"""Runs a trial over Eb/N0, and keeps its folder and the terminal up to date."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twrc_torch.evaluation import run_folder
from twrc_torch.evaluation.display import Display
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.monte_carlo import Stopping, Trial, simulate
from twrc_torch.evaluation.results import Results, save_counts
from twrc_torch.evaluation.scenario import Run, Runtime

_SECONDS_BETWEEN_SAVES = 1.0


def identity_of(link: Link) -> dict[str, Any]:
    """What decides a link's counts. Models count by their content, not by their name."""
    identity = {**vars(link.scenario), "seed": link.seed, "path": link.path}
    likelihood, weights = link.receiver.likelihood, link.receiver.loop.weights
    chosen = identity.pop("module") is not None or identity["demapper"] is not None
    identity["demapper"] = run_folder.fingerprint(likelihood) if chosen else None
    identity["weights"] = None if weights is None else run_folder.fingerprint(weights)
    return identity


def folder_for(command: str, link: Link, run: Run, save: bool, **extra: Any) -> Path | None:
    if run.out is not None:
        return Path(run.out)
    identity = identity_of(link) | extra
    return run_folder.default_folder(command, link.scenario.title(), identity) if save else None


def write_report(results: Results, folder: Path) -> None:
    # Imported here so that `import twrc_torch` loads no plotting library.
    from twrc_torch.evaluation import boards, plots

    figure = plots.sweep_figure(results)
    plots.save_figure(figure, folder / "ber.png")
    with boards.fresh_board(folder) as writer:
        boards.log_error_rates(writer, results)
        boards.log_figure(writer, "curves/ber", figure)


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

    def run(self, display: Display) -> Results:
        with contextlib.ExitStack() as stack:
            results = self._open(stack)
            display.say(f"{self.title}\npath: {results.path}")
            if results.points:
                display.say(f"resuming {self.folder}")
            stack.callback(self._save, results, final=True)
            stack.enter_context(display)
            saved = time.monotonic()
            for ebn0, ended in simulate(self.trial, self.stopping, self.runtime, results.points):
                if ended or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    self._save(results, final=False)
                    saved = time.monotonic()
                counts = results.points[ebn0][-1]
                display.show(ebn0, counts, self.stopping.progress(counts), ended)
        if skipped := [f"{x:g}" for x in self.stopping.ebn0 if x not in results.points]:
            span = skipped[0] if len(skipped) == 1 else f"{skipped[0]} to {skipped[-1]}"
            display.say(
                f"skipped {span} dB: the BER fell below {self.stopping.min_ber:g} (--min-ber)"
            )
        return results

    def _open(self, stack: contextlib.ExitStack) -> Results:
        results = Results(self.title, self.runtime.describe(), self.curves, {}, self.folder)
        if self.folder is not None:
            details = {"sweep": vars(self.stopping), "title": self.title, "path": results.path}
            stack.enter_context(
                run_folder.claimed(self.folder, self.command, self.identity, details)
            )
            if (self.folder / "counts.json").exists():
                results.points = Results.load(self.folder).points
        return results

    def _save(self, results: Results, final: bool) -> None:
        if self.folder is not None and results.points:
            save_counts(results, self.folder)
            run_folder.write_csv(self.folder / "results.csv", results.rows())
            if final:
                self.report(results, self.folder)
