"""The error rate against Eb/N0: a sweep that keeps its folder up to date, or a grid of them."""

import contextlib
import functools
import hashlib
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

from twrc_torch._allowed import warn
from twrc_torch._checks import is_code, name_of
from twrc_torch.experiments import cluster
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.display import text_table
from twrc_torch.experiments.experiment_options import (
    SWEEP_OPTIONS,
    GridAxes,
    Named,
    Stopping,
    Varying,
)
from twrc_torch.experiments.life_cycle import Audience, Callback, Figures, Running
from twrc_torch.experiments.monte_carlo import Points, Trial, recount, simulate
from twrc_torch.experiments.results import (
    Comparison,
    Results,
    config_of,
    curve_rows,
    label_of,
    needed_by,
    row_of,
    save_counts,
    stored_counts,
)
from twrc_torch.experiments.statistics import format_decibels
from twrc_torch.kernels.loop_ops import stopping_at
from twrc_torch.link.description import Description, describe, title_of
from twrc_torch.link.fields import command, for_json, names_in, picked, refuse_unknown
from twrc_torch.link.identity import Witness, claim_of
from twrc_torch.link.keywords import SweepKeywords
from twrc_torch.link.objects import REPLACES
from twrc_torch.link.options import Scenario
from twrc_torch.storage import run_folder
from twrc_torch.storage.files import readable
from twrc_torch.storage.run_folder import Claim

STOPPED = "stopped by its callback"
_WITH_CRC = ("missed by the CRC", "total")
MAX_COMBINATIONS = 256
Key = tuple[object, ...]  # a value for each varied option
_VARIABLE = list(dict.fromkeys([*names_in(Scenario), *REPLACES, "link", "seed", "backend"]))


def _error_figures(results: Results) -> Figures:
    return {"ber": results.plot()}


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
    trial: Trial
    stopping: Stopping
    figures: Callable[[Results], Figures] = _error_figures
    rows: Callable[[Results], list[dict[str, Any]]] = Results.rows

    def run(self, audience: Audience) -> Results:
        """Resumes from the folder's counts, if there are any."""
        description, stopping = self.description, self.stopping
        link, shift = self.trial.link, None
        if stopping.esn0:
            shift = -10 * math.log10(link.noise_density(0))  # Es is 1
            stopping = replace(stopping, esn0=None, ebn0=tuple(x - shift for x in stopping.esn0))
        claim, ran_on = claim_of(self.command, description, link), description.runtime.summary()
        claim = claim._replace(details={"title": claim.title, "path": ran_on})
        witness = Witness(
            link, description.has_objects, link.noise_density, stopping.ebn0, self._reproduces
        )
        with Running.on(description, witness, claim, self.stopping, audience) as run, audience:
            points, stop_llr = cluster.from_leader(lambda: stored_counts(run.folder))
            results = Results(claim.title, ran_on, list(self.trial.curves), points, run.folder)
            results.config, results.esn0_shift = config_of(description.options), shift
            results.bits_per_dimension = description.bits_per_dimension(link.dimensions)
            if points:
                rule = f", whose frames stop at ±{stop_llr:g} as in its release" if stop_llr else ""
                audience.say(f"resuming {run.folder}{rule}")
            run.watch(
                lambda: _table(results),
                lambda: self.figures(results),
                lambda folder: self._store(results, folder, stop_llr),
                points,
            )
            audience.begin_counts("Eb/N0" if shift is None else "Es/N0")
            workers = Workers(link, description.runtime.threads)
            rounds = simulate(self.trial, stopping, workers, points)
            with contextlib.closing(rounds), stopping_at(stop_llr):
                for ebn0, share, ended in rounds:
                    audience.show_counts(row_of(results, ebn0, points[ebn0][-1]), share, ended)
                    place = f"point {stopping.ebn0.index(ebn0) + 1} of {len(stopping.ebn0)}"
                    progress = f"{place}, {ebn0 + (shift or 0):g} dB, {share:.0%}"
                    run.report(progress, _frames_in(points))
                    if audience.stops(results):
                        run.ending = STOPPED
                        return results
        if not link.traits.trusted.receiver:
            _warn_of_other_sign(results)
        if skipped := [f"{x + (shift or 0):g}" for x in stopping.ebn0 if x not in points]:
            span = skipped[0] if len(skipped) == 1 else f"{skipped[0]} to {skipped[-1]}"
            audience.say(f"skipped {span} dB: the BER fell below {stopping.min_ber:g} (--min-ber)")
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
        if not math.isclose(then[0].squared_bit_errors, now[0].squared_bit_errors, rel_tol=1e-4):
            return False
        return all(
            math.isclose(a.frame_errors, b.frame_errors, rel_tol=0.005, abs_tol=1)
            for a, b in zip(then, now, strict=True)
        )

    def _store(self, results: Results, folder: Path, stop_llr: float | None) -> None:
        save_counts(results, folder, stop_llr)
        run_folder.write_csv(folder / "results.csv", self.rows(results))


def count_errors(
    description: Description,
    stopping: Stopping,
    audience: Audience,
    figures: Callable[[Results], Figures] = _error_figures,
) -> Results:
    """Sweeps the link as described, with a curve for each iteration or else those of a CRC."""
    with description.link(stopping.ebn0[0]) as link:
        trial = Trial(link, link.bit_errors, range(1, link.iterations + 1), link.batching.batch)
        if link.crc:
            trial = Trial(link, link.checked_errors, _WITH_CRC, link.batching.batch)
        results = Sweep("ber", description, trial, stopping, figures).run(audience)
    if link.crc:
        missed, wrong = (sum(x.frame_errors for _, x in results.curve(name)) for name in _WITH_CRC)
        audience.say(f"the CRC missed {missed} of the {wrong} wrong frames")
    return results


def _warn_of_other_sign(results: Results) -> None:
    """Warns of a BER above chance, which is half of the bits, give or take √bits / 2."""
    for ebn0, curves in sorted(results.points.items(), reverse=True):
        counts = max(curves, key=lambda x: x.bit_errors)
        share = counts.bit_errors / (bits := counts.frames * counts.bits)
        if share > 0.55 + 3 / math.sqrt(bits):
            warn(
                f"{share:.0%} of the bits are wrong at {ebn0:g} dB, more than guessing would give, "
                "so a part has the other sign: here an LLR is log P(1)/P(0), and a likelihood "
                "is highest for the likeliest tones"
            )
            return


def _frames_in(points: Points) -> int:
    return sum(counts[0].frames for counts in points.values())


def _table(results: Results) -> str:
    """A table of the counts of each scheme, or of the last iteration."""
    if not isinstance(results.curves[0], str):
        return text_table(curve_rows(results))
    return "\n\n".join(f"{c}\n{text_table(curve_rows(results, c))}" for c in results.curves)


class Grid:
    """The runs that `vary` asks for. Only the `variable` options may be varied.

    Attributes:
        varied: the names of the varied options.
        named: those whose values the user has named.
        runs: the options of each run that has been added, by its key.
    """

    def __init__(self, vary: object, options: Mapping[str, Any], variable: Collection[str]) -> None:
        self._axes = axes = picked({"vary": vary}, Varying).vary or {}
        refuse_unknown(axes, variable, "option to vary:")
        if both := [name for name in axes if options.get(name) is not None]:
            raise ValueError(f"{both[0]} is both given and varied; leave one out")
        if (count := math.prod(map(len, axes.values()))) > MAX_COMBINATIONS:
            raise ValueError(f"vary may make at most {MAX_COMBINATIONS} combinations, got {count}")
        self.varied, self.runs = tuple(axes), dict[Key, dict[str, Any]]()
        self.named = tuple(name for name, axis in axes.items() if isinstance(axis[0], Named))

    def combinations(self) -> Iterator[tuple[Key, dict[str, Any]]]:
        """Each choice of values as it was given, and the options that it sets. None sets none."""
        for chosen in itertools.product(*self._axes.values()):
            values = (x.value if isinstance(x, Named) else x for x in chosen)
            yield chosen, {n: x for n, x in zip(self.varied, values, strict=True) if x is not None}

    def add(self, chosen: Key, parsed: Mapping[str, object], options: dict[str, Any]) -> None:
        """Adds a run. Its key has the `chosen` values as they were `parsed`, or their names."""
        key = tuple(map(_shown, chosen, map(parsed.get, self.varied), self._axes.values()))
        if key in self.runs:
            label = label_of(self.varied, key)
            raise ValueError(f"vary must not repeat a value, got {label} twice")
        self.runs[key] = options


def run_grid(
    sweep: Callable[..., object],
    stopping: type[Stopping],
    vary: object,
    options: Mapping[str, Any],
    audience: Audience,
) -> Comparison:
    """Calls `sweep` for each combination in `vary`.

    With `out` the sweeps are stored inside it, and otherwise where each would be by itself.
    """
    plan, descriptions = Grid(vary, options, _VARIABLE), []
    varied = plan.varied
    shared = {name: x for name, x in options.items() if name not in varied}
    for chosen, values in plan.combinations():
        description, limits = describe(shared | values, stopping)
        with description.link(limits.ebn0[0]):  # a bad link is refused before anything has run
            descriptions.append(description)
        parsed = vars(description.scenario) | vars(description.runtime) | vars(description.run)
        plan.add(chosen, parsed | {"link": values.get("link")}, shared | values)
    title, out = _shared_title(descriptions), description.run.out
    identity = {"sweep": sweep.__name__, "shared": title, "varied": varied}
    # Each sweep's own folder keeps links apart, so a grid may gain or lose values.
    details = details_of(options, vary) | {"named": plan.named}
    claim = Claim("grid", " ".join(varied), identity, details=details)
    claim = claim._replace(upgrade=lambda old: old | {"shared": title} if out else old)
    with Running(claim, out, audience.save) as run:
        ber, fer = limits.target_ber, limits.target_fer
        grid = Comparison(title, varied, {}, ber, run.folder, fer, plan.named)
        table, store = functools.partial(_grid_table, grid), functools.partial(_store, grid)
        run.title = title
        run.watch(table, lambda: {"ber": grid.plot()}, store, grid.sweeps)
        for number, (key, own) in enumerate(plan.runs.items(), start=1):
            progress = f"sweep {number} of {len(plan.runs)}: {label_of(varied, key, grid.named)}"

            def watch(results: Results, key: Key = key, progress: str = progress) -> bool:
                grid.sweeps[key] = results
                run.report(progress, sum(_frames_in(x.points) for x in grid.sweeps.values()))
                if audience.stops(results):
                    run.ending = STOPPED
                return run.ending == STOPPED

            audience.say(f"\n{progress}")
            if out and run.folder:
                own["out"] = run.folder / "sweeps" / folder_name(varied, key)
            sweep(**own, save=audience.save, verbose=audience.verbose, callback=watch)
            if run.ending == STOPPED:
                break
    audience.say(f"\n{grid}")
    audience.say_where("comparison.csv, results.csv and ber.png", run.folder)
    return grid


def details_of(options: Mapping[str, Any], vary: object = None) -> dict[str, Any]:
    """The options as they were given, for a config.json that repeats the run."""
    left_out = ("out", "callbacks", "baselines")
    given = {name: x for name, x in options.items() if name not in left_out}
    return {"options": for_json(given | {"vary": vary})}


def _shown(given: object, parsed: object, axis: tuple[object, ...]) -> object:
    """A value in a key. An object appears by its name, numbered if others share that."""
    if isinstance(given, Named):
        return given.name
    if not _is_object(given):
        is_nested = isinstance(parsed, tuple) and any(isinstance(x, dict) for x in parsed)
        return str(given) if is_nested else parsed
    namesakes = [id(x) for x in axis if _is_object(x) and name_of(x) == name_of(given)]
    return f"{name_of(given)} {namesakes.index(id(given)) + 1}" if namesakes[1:] else name_of(given)


def _is_object(value: object) -> bool:
    """A part, or a thing such as a dataset that prints only as its address."""
    return is_code(value) or type(value).__repr__ is object.__repr__


def _shared_title(descriptions: list[Description]) -> str:
    """A title of the settings in which all the links agree."""
    first, *others = (description.settings for description in descriptions)
    shared = {name: x for name, x in first.items() if all(o.get(name, o) == x for o in others)}
    return title_of(shared)


def folder_name(varied: tuple[str, ...], key: Key) -> str:
    """The name of the folder for one combination of a grid."""
    label = label_of(varied, key)
    name = re.sub(r"[^a-z0-9.]+", "-", label.lower()).strip("-")
    if re.fullmatch(r"[a-z0-9., ]{1,70}", label):
        return name
    digest = hashlib.sha256(readable(label).encode()).hexdigest()[:8]  # the name lost something
    return f"{name[:70]}-{digest}"


def _store(grid: Comparison, folder: Path) -> None:
    run_folder.write_csv(folder / "results.csv", grid.rows())
    grid.save_table(folder / "comparison.csv")


def _grid_table(grid: Comparison) -> str:
    """The Eb/N0 that each sweep needs, and then its counts."""
    labels = {key: label_of(grid.varied, key, grid.named) for key in grid.sweeps}
    return "\n\n".join([str(grid), *(f"{labels[x]}\n{_table(grid.sweeps[x])}" for x in labels)])


class _Keywords(SweepKeywords, Watching): ...


@overload
def ber_sweep(*, vary: None = ..., **options: Unpack[_Keywords]) -> Results: ...
@overload
def ber_sweep(*, vary: GridAxes, **options: Unpack[_Keywords]) -> Comparison: ...


@command("counting errors", SWEEP_OPTIONS)
def ber_sweep(
    *,
    save: bool = False,
    verbose: bool = False,
    callback: Callback | None = None,
    vary: GridAxes | None = None,
    **options: Unpack[SweepKeywords],
) -> Results | Comparison:
    """Simulates a link's bit and frame error rates against Eb/N0, as `twrc ber` does.

    Options build the link. `transmitter`, `channel` and `receiver` take objects, stock or your own,
    in place of the options that would build them.

    Args:
        save: store the sweep in a folder under runs/, from which it can resume. `out` does the
            same with a folder of your choice.
        verbose: print the table as it fills.
        callback: called with the results after every round of frames. True stops the sweep.
        vary: a list of values for each of some options. Every combination gets a sweep.

    Returns:
        `Results`, or with `vary` a `Comparison`.

    >>> from twrc_torch import ber_sweep
    >>> results = ber_sweep(k=40, ebn0="0,40", iterations=2, max_frames=64)
    >>> [counts.frame_errors for _, counts in results.curve()]
    [64, 0]
    """
    audience = Audience(save, verbose, callback)
    if vary is not None:
        return run_grid(ber_sweep, Stopping, vary, options, audience)
    description, stopping = describe(options, Stopping)
    results = count_errors(description, stopping, audience)
    for target, needed in reversed(needed_by(results, stopping).items()):
        audience.say(f"Eb/N0 for {target}: {format_decibels(needed)}")
        if needed and results.esn0_shift is not None:
            audience.say(f"Es/N0 for {target}: {needed.value + results.esn0_shift:.2f} dB")
    audience.say_where("results.csv and ber.png", results.folder)
    return results
