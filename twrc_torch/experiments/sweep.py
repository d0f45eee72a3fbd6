"""Runs a trial over Eb/N0, and keeps its folder, its log and the terminal up to date."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from twrc_torch._checks import check_call
from twrc_torch.experiments import cluster
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.display import Display, text_table
from twrc_torch.experiments.experiment_options import Stopping
from twrc_torch.experiments.life_cycle import Figures, Running
from twrc_torch.experiments.monte_carlo import Points, Trial, recount, simulate
from twrc_torch.experiments.results import (
    Results,
    config_of,
    curve_rows,
    save_counts,
    shown_curves,
    stored_counts,
)
from twrc_torch.kernels.loop_ops import stopping_at
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description
from twrc_torch.link.identity import Witness, claim_of
from twrc_torch.storage import run_folder

STOPPED = "stopped by its callback"
Callback = Callable[[Results], object]


def error_figures(results: Results) -> Figures:
    # Imported here so that `import twrc_torch` loads no plotting library.
    from twrc_torch import drawing

    return {"ber": drawing.sweep_figure(shown_curves(results), results.title)}


class Watching(TypedDict, total=False):
    """The keywords that a sweep takes besides its options."""

    save: bool
    verbose: bool
    callback: Callback | None


@dataclass(frozen=True)
class Sweep:
    """Counts the errors of a `trial`. `figures` and `rows` say how its results are stored."""

    command: str
    description: Description
    link: Link
    trial: Trial
    stopping: Stopping
    figures: Callable[[Results], Figures] = error_figures
    rows: Callable[[Results], list[dict[str, Any]]] = Results.rows

    def run(self, save: bool, display: Display, callback: Callback | None = None) -> Results:
        description, stopping, link = self.description, self.stopping, self.link
        if callback is not None:
            check_call("callback", callback, "results")
        claim, ran_on = claim_of(self.command, description, link), description.runtime.summary()
        claim = claim._replace(details={"title": claim.title, "path": ran_on})
        probed = description.has_objects, link.noise_density, stopping.ebn0[0], self._reproduces
        run = Running.on(description, Witness(link, *probed), claim, stopping, save, display)
        with run, display:
            points, stop_llr = cluster.from_leader(lambda: stored_counts(run.folder))
            results = Results(claim.title, ran_on, list(self.trial.curves), points, run.folder)
            results.config = config_of(description.options)
            results.bits_per_dimension = description.bits_per_dimension(link.dimensions)
            if points:
                rule = f", whose frames stop at ±{stop_llr:g} as in its release" if stop_llr else ""
                display.say(f"resuming {run.folder}{rule}")
            run.watch(
                claim.title,
                lambda: _table(results),
                lambda: self.figures(results) if points else {},
                lambda folder: self._store(results, folder, stop_llr),
                points,
            )
            display.begin_counts()
            workers = Workers(link, description.runtime.threads)
            rounds = simulate(self.trial, stopping, workers, points)
            with contextlib.closing(rounds), stopping_at(stop_llr):
                for ebn0, share, ended in rounds:
                    display.show_counts(points[ebn0][-1].row(ebn0), share, ended)
                    place = f"point {stopping.ebn0.index(ebn0) + 1} of {len(stopping.ebn0)}"
                    run.report(f"{place}, {ebn0:g} dB, {share:.0%}", frames_in(points))
                    if is_stopped_by(callback, results):
                        run.ending = STOPPED
                        return results
        if not link.traits.trusted.receiver:
            _warn_of_other_sign(results)
        if skipped := [f"{x:g}" for x in stopping.ebn0 if x not in points]:
            span = skipped[0] if len(skipped) == 1 else f"{skipped[0]} to {skipped[-1]}"
            display.say(f"skipped {span} dB: the BER fell below {stopping.min_ber:g} (--min-ber)")
        return results

    def _reproduces(self, folder: Path) -> bool:
        """Whether the point that has errors in the fewest frames comes out as it was stored."""
        points, stop_llr = stored_counts(folder)
        if not points:
            return True
        ebn0 = min(points, key=lambda x: (not points[x][0].bit_errors, points[x][0].frames))
        with stopping_at(stop_llr):
            then, now = points[ebn0], recount(self.trial, ebn0, points[ebn0][0].frames)
        # After many iterations, rounding on another machine moves the bits of a failing frame.
        return math.isclose(
            then[0].squared_bit_errors, now[0].squared_bit_errors, rel_tol=1e-4
        ) and all(
            math.isclose(a.frame_errors, b.frame_errors, rel_tol=0.005, abs_tol=1)
            for a, b in zip(then, now, strict=True)
        )

    def _store(self, results: Results, folder: Path, stop_llr: float | None) -> None:
        save_counts(results, folder, stop_llr)
        run_folder.write_csv(folder / "results.csv", self.rows(results))


def _warn_of_other_sign(results: Results) -> None:
    """LLRs that say nothing get half of the bits wrong, give or take √bits / 2."""
    for ebn0, curves in sorted(results.points.items(), reverse=True):
        counts = max(curves, key=lambda x: x.bit_errors)
        share = counts.bit_errors / (bits := counts.frames * counts.bits)
        if share > 0.55 + 3 / math.sqrt(bits):
            warnings.warn(
                f"{share:.0%} of the bits are wrong at {ebn0:g} dB, more than guessing would give, "
                "so a part has the other sign: here an LLR is log P(1)/P(0), and a likelihood "
                "is highest for the likeliest tones",
                stacklevel=2,
            )
            return


def is_stopped_by(callback: Callback | None, results: Results) -> bool:
    return callback is not None and any(cluster.gather(bool(callback(results))))


def frames_in(points: Points) -> int:
    return sum(counts[0].frames for counts in points.values())


def _table(results: Results) -> str:
    """Of each scheme, or of the last iteration."""
    if not isinstance(results.curves[0], str):
        return text_table(curve_rows(results))
    return "\n\n".join(f"{c}\n{text_table(curve_rows(results, c))}" for c in results.curves)
