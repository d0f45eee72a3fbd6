"""The error rate against Eb/N0."""

from collections.abc import Callable
from typing import Unpack, overload

from twrc_torch.experiments.display import Display
from twrc_torch.experiments.experiment_options import SWEEP_OPTIONS, GridAxes, Stopping
from twrc_torch.experiments.grid import run_grid
from twrc_torch.experiments.life_cycle import Figures
from twrc_torch.experiments.monte_carlo import Trial
from twrc_torch.experiments.results import Comparison, Results
from twrc_torch.experiments.statistics import format_decibels
from twrc_torch.experiments.sweep import Callback, Sweep, Watching, error_figures
from twrc_torch.link.description import Description, describe
from twrc_torch.link.fields import command
from twrc_torch.link.keywords import SweepKeywords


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
    if vary is not None:
        return run_grid(ber_sweep, Stopping, vary, options, save, verbose, callback)
    description, stopping = describe(options, Stopping)
    display, target = Display(verbose), stopping.target_ber
    results = count_errors(description, stopping, save, display, callback=callback)
    display.say(f"Eb/N0 for BER {target:g}: {format_decibels(results.ebn0_for(ber=target))}")
    display.say(f"Eb/N0 for FER 0.1: {format_decibels(results.ebn0_for(fer=0.1))}")
    if results.folder:
        display.say(f"results.csv, ber.png and TensorBoard logs are in {results.folder}")
    return results


def count_errors(
    description: Description,
    stopping: Stopping,
    save: bool,
    display: Display,
    figures: Callable[[Results], Figures] = error_figures,
    callback: Callback | None = None,
) -> Results:
    with description.link(stopping.ebn0[0]) as link:
        trial = Trial(link, link.bit_errors, range(1, link.iterations + 1), link.batching.batch)
        sweep = Sweep("ber", description, link, trial, stopping, figures)
        return sweep.run(save, display, callback)
