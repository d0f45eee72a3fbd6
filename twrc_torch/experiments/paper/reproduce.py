"""`twrc paper`: measures everything, then writes the figures, their data and the claims."""

from collections import Counter
from pathlib import Path
from typing import Any

from twrc_torch.experiments.display import Display
from twrc_torch.experiments.experiment_options import Depth
from twrc_torch.experiments.life_cycle import Running
from twrc_torch.experiments.paper import figures, measurements
from twrc_torch.experiments.paper.claims import RULES, Claims, Finding
from twrc_torch.kernels import backends
from twrc_torch.link.description import Runtime
from twrc_torch.link.fields import distribute
from twrc_torch.link.options import Run
from twrc_torch.storage import run_folder


def reproduce(options: dict[str, Any]) -> None:
    """Runs `twrc paper` with the command's options. Finished sweeps are not run again."""
    depth, run, runtime = distribute(options, Depth, Run, Runtime)
    identity = {"seed": run.seed, "path": backends.stored_name(runtime.chosen_backend)}
    title = "quick" if depth.quick else "full"
    details = vars(depth) | {"options": vars(depth) | {"seed": run.seed}}
    claim = run_folder.Claim("paper", title, identity, details=details)
    effort, display = measurements.QUICK if depth.quick else measurements.FULL, Display(True)
    measured, lines = measurements.Measurements({}, {}), list[str]()
    names = figures.NAMES[depth.figure - 1 : depth.figure] if depth.figure else figures.NAMES
    wanted = measurements.BY_FIGURE[depth.figure] if depth.figure else measurements.ALL_SETUPS
    with Running(claim, run.out, True) as running:
        folder = running.folder
        assert folder is not None
        display.say(f"path: {runtime.summary()}")
        running.title = "the paper"
        running.watch(
            lambda: "\n".join(lines),
            lambda: {name: figures.drawn(measured, name) for name in names},
            lambda to: _write_data(measured, names, to),
            formats=(".pdf",),
        )
        shared = vars(runtime) | {"seed": run.seed}
        for line in measured.fill(wanted, effort, folder, shared):
            display.say(line)
            lines.append(line)
            running.report(f"{len(measured.sweeps)} of {len(wanted)} sweeps", len(lines))
        if running.board and not depth.figure:
            running.board.markdown("claims", _test_claims(measured, folder, display), 0)
    display.say(f"the figures, their data and TensorBoard logs are in {folder}")


def _write_data(measured: measurements.Measurements, names: list[str], folder: Path) -> None:
    """Writes a table for each of those figures, and with all four each sweep's needed Eb/N0."""
    for name in names:
        if name == figures.RATE_FIGURE:
            rows = [
                {"order": order, "csi": csi} | row
                for (order, csi), rates in measured.rates.items()
                for row in rates.rows()
            ]
        else:
            rows = [
                setup._asdict() | row
                for setup in figures.ERROR_FIGURES[name][0]
                for row in measured.sweeps[setup].rows()
                if row["iteration"] == setup.iterations
            ]
        run_folder.write_csv(folder / f"{name}.csv", rows)
    if names != figures.NAMES:
        return
    rows = []
    for setup, results in measured.sweeps.items():
        needed = results.ebn0_for(ber=measurements.TARGET_BER) or ("", "", "")
        rows.append(setup._asdict() | dict(zip(("ebn0_db", "low", "high"), needed, strict=True)))
    run_folder.write_csv(folder / "ebn0-for-ber-1e-4.csv", rows)


def _test_claims(measured: measurements.Measurements, folder: Path, display: Display) -> str:
    """Prints and stores the verdicts, and returns their table in Markdown."""
    findings = Claims(measured).findings()
    lines = [[name.capitalize() for name in Finding._fields], ["---"] * len(Finding._fields)]
    for f in findings:
        display.say(f"{f.verdict:<11}{f.claim}: claimed {f.claimed}, measured {f.measured}")
        lines.append([*map(str, f[:-1]), "**fails**" if f.verdict == "fails" else f.verdict])
    verdicts = Counter(f.verdict for f in findings)
    display.say(f"claims.md: {', '.join(f'{x}: {count}' for x, count in verdicts.items())}")
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    run_folder.write_text(folder / "claims.md", f"{RULES}\n\n{table}")
    run_folder.write_csv(folder / "claims.csv", (finding._asdict() for finding in findings))
    return table
