"""Runs a sweep for every combination of some options, and compares them."""

import hashlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from twrc_torch._checks import check_call, is_code, name_of
from twrc_torch.experiments.display import Display, aligned
from twrc_torch.experiments.experiment_options import Combination, Named, Stopping, Varying
from twrc_torch.experiments.life_cycle import Running
from twrc_torch.experiments.results import (
    Comparison,
    Results,
    label_of,
    summary_lines,
    summary_rows,
)
from twrc_torch.experiments.sweep import STOPPED, Callback, frames_in, is_stopped_by
from twrc_torch.link.description import Description, describe, title_of
from twrc_torch.link.fields import for_json, names_in, picked
from twrc_torch.link.objects import REPLACES
from twrc_torch.link.options import Scenario
from twrc_torch.storage import run_folder
from twrc_torch.storage.files import readable
from twrc_torch.storage.run_folder import Claim

_Key = tuple[object, ...]  # a value for each varied option
_VARIABLE = list(dict.fromkeys([*names_in(Scenario), *REPLACES, "link", "seed", "backend"]))


class _Planned(NamedTuple):
    options: dict[str, Any]
    description: Description
    stopping: Stopping


def run_grid(
    sweep: Callable[..., object],
    stopping: type[Stopping],
    vary: object,
    options: Mapping[str, Any],
    save: bool,
    verbose: bool,
    callback: Callback | None,
) -> Comparison:
    """With `out` the sweeps are stored inside it, and otherwise where each would be by itself."""
    if callback is not None:
        check_call("callback", callback, "results")
    varied, plans = _plan(picked({"vary": vary}, Varying), options, stopping)
    first, display = next(iter(plans.values())), Display(verbose)
    title, out = (
        _shared_title([plan.description for plan in plans.values()]),
        first.description.run.out,
    )
    identity = {"sweep": sweep.__name__, "shared": title, "varied": varied}
    # Each sweep's own folder keeps links apart, so a grid may gain or lose values.
    claim = Claim("grid", " ".join(varied), identity, details=details_of(options, vary))
    claim = claim._replace(upgrade=lambda old: old | {"shared": title} if out else old)
    with Running(claim, out, save) as run:
        grid = Comparison(title, varied, {}, first.stopping.target_ber, run.folder)
        run.watch(
            title,
            lambda: aligned(summary_lines(grid)),
            lambda: {"ber": grid.plot()} if grid else {},
            lambda folder: _store(grid, folder),
            grid.sweeps,
        )
        for number, (key, plan) in enumerate(plans.items(), start=1):
            progress = f"sweep {number} of {len(plans)}: {label_of(varied, key)}"

            def watch(results: Results, key: _Key = key, progress: str = progress) -> bool:
                grid.sweeps[key] = results
                run.report(progress, sum(frames_in(x.points) for x in grid.sweeps.values()))
                if is_stopped_by(callback, results):
                    run.ending = STOPPED
                return run.ending == STOPPED

            display.say(f"\n{progress}")
            own = run.folder / "sweeps" / folder_name(varied, key) if run.folder and out else None
            sweep(**plan.options | {"out": own}, save=save, verbose=verbose, callback=watch)
            if run.ending == STOPPED:
                break
    display.say(f"\n{aligned(summary_lines(grid))}")
    if run.folder:
        display.say(f"comparison.csv, results.csv and ber.png are in {run.folder}")
    return grid


def _plan(
    varying: Varying, options: Mapping[str, Any], stopping: type[Stopping]
) -> tuple[tuple[str, ...], dict[_Key, _Planned]]:
    """Builds every link, so that a bad combination is refused before anything has run."""
    varied, plans = tuple(varying.vary or ()), {}
    fixed = [name for name, value in options.items() if value is not None]
    for combination in varying.combinations(fixed, _VARIABLE):
        values = combination.values
        own = {name: value for name, value in options.items() if name not in values}
        own |= {name: value for name, value in values.items() if value is not None}
        description, limits = describe(own, stopping)
        with description.link(limits.ebn0[0]):
            parsed = {
                "link": own.get("link"),
                **dict.fromkeys(REPLACES),
                **vars(description.scenario),
            }
        parsed |= {"seed": description.run.seed, "backend": description.runtime.backend}
        key = key_of(combination, parsed)
        if key in plans:
            raise ValueError(f"vary must not repeat a value, got {label_of(varied, key)} twice")
        plans[key] = _Planned(own, description, limits)
    return varied, plans


def details_of(options: Mapping[str, Any], vary: object = None) -> dict[str, Any]:
    """For the config.json of a run that is repeated by the options as they were given."""
    given = {name: x for name, x in options.items() if name not in ("out", "callbacks")}
    return {"options": for_json(given | {"vary": vary})}


def key_of(combination: Combination, parsed: Mapping[str, object]) -> _Key:
    """Its values as they were `parsed`, or their names."""
    chosen = combination.chosen.items()
    return tuple(_shown(x, parsed.get(name), combination.axes[name]) for name, x in chosen)


def _shown(given: object, parsed: object, axis: tuple[object, ...]) -> object:
    """An object by its name, numbered if others share that."""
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
    first, *others = (description.settings for description in descriptions)
    return title_of(
        {name: x for name, x in first.items() if all(o.get(name, o) == x for o in others)}
    )


def folder_name(varied: tuple[str, ...], key: _Key) -> str:
    label = label_of(varied, key)
    name = re.sub(r"[^a-z0-9.]+", "-", label.lower()).strip("-")
    if re.fullmatch(r"[a-z0-9., ]{1,70}", label):
        return name
    digest = hashlib.sha256(readable(label).encode()).hexdigest()[:8]  # the name lost something
    return f"{name[:70]}-{digest}"


def _store(grid: Comparison, folder: Path) -> None:
    run_folder.write_csv(folder / "results.csv", grid.rows())
    run_folder.write_csv(folder / "comparison.csv", summary_rows(grid))
