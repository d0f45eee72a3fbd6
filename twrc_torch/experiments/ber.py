"""The error rate of the relay against Eb/N0."""

from typing import Any

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.monte_carlo import Trial
from twrc_torch.evaluation.results import Results
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.experiments.sweep import Sweep
from twrc_torch.options.fields import distribute
from twrc_torch.options.identity import identity_of
from twrc_torch.options.parts import build_link
from twrc_torch.options.scenario import Run, Runtime, Scenario
from twrc_torch.options.stopping import Stopping
from twrc_torch.reporting.display import Display
from twrc_torch.reporting.run_folder import folder_for


def ber_sweep(*, save: bool = False, verbose: bool = False, **options: Any) -> Results:
    """The Monte Carlo sweep of `twrc ber`; each of its flags is a keyword here.

    With `out`, or with `save` for a folder under runs/, the sweep is stored and can be resumed.
    `verbose` prints the live table.

    >>> results = ber_sweep(k=40, ebn0="0,40", iterations=2, max_frames=64)
    >>> [counts.frame_errors for _, counts in results.curve()]
    [64, 0]
    """
    sweep, display = plan_ber_sweep(options, save), Display(verbose and cluster.is_leader())
    results = sweep.run(display)
    target = sweep.stopping.target_ber
    display.say(f"Eb/N0 for BER {target:g}: {format_decibels(results.ebn0_for(ber=target))}")
    display.say(f"Eb/N0 for FER 0.1: {format_decibels(results.ebn0_for(fer=0.1))}")
    if results.folder:
        display.say(f"results.csv, ber.png and TensorBoard logs are in {results.folder}")
    return results


def plan_ber_sweep(options: dict[str, Any], save: bool) -> Sweep:
    scenario, stopping, runtime, run = distribute(options, Scenario, Stopping, Runtime, Run)
    link = build_link(scenario, runtime, run.seed)
    identity = identity_of(link, scenario)
    iterations = link.receiver.loop.iterations
    return Sweep(
        command="ber",
        identity=identity,
        title=scenario.title(),
        curves=list(range(1, iterations + 1)),
        trial=Trial(link.bit_errors, iterations, scenario.k, link.batch),
        stopping=stopping,
        runtime=runtime,
        folder=folder_for("ber", scenario.title(), identity, run.out, save),
    )
