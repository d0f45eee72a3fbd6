"""The error rate against Eb/N0."""

from collections.abc import Callable
from typing import Any

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.batch_sizes import smallest_round
from twrc_torch.evaluation.monte_carlo import Trial
from twrc_torch.evaluation.results import Results
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.experiments.grid import run_grid
from twrc_torch.experiments.sweep import Callback, Sweep, error_figures
from twrc_torch.options.experiments import Stopping
from twrc_torch.options.request import Request, read_request
from twrc_torch.reporting.display import Display
from twrc_torch.reporting.heartbeat import with_heartbeat
from twrc_torch.reporting.live_board import Figures


@with_heartbeat("counting errors")
def ber_sweep(
    *,
    save: bool = False,
    verbose: bool = False,
    callback: Callback | None = None,
    vary: Any = None,
    **options: Any,
) -> Any:
    """The Monte Carlo sweep of `twrc ber`; each of its flags is a keyword here.

    `transmitter`, `channel` and `receiver` take objects, stock or your own, in place of the options
    that would build them. With `out`, or with `save` for a folder under runs/, the sweep is stored
    and can be resumed. `verbose` prints the live table. `callback(results)` is called after every
    round of frames, and stops the sweep by returning True.

    Returns `Results`. With `vary={"order": [2, 4, 8]}` it runs every combination, and returns a
    `Comparison` of their results.

    >>> results = ber_sweep(k=40, ebn0="0,40", iterations=2, max_frames=64)
    >>> [counts.frame_errors for _, counts in results.curve()]
    [64, 0]
    """
    if vary is not None:
        return run_grid(
            ber_sweep, Stopping, vary, options, save=save, verbose=verbose, callback=callback
        )
    request, stopping = read_request(options, Stopping)
    display, target = Display(verbose and cluster.is_leader()), stopping.target_ber
    results = count_errors(request, stopping, save, display, callback=callback)
    display.say(f"Eb/N0 for BER {target:g}: {format_decibels(results.ebn0_for(ber=target))}")
    display.say(f"Eb/N0 for FER 0.1: {format_decibels(results.ebn0_for(fer=0.1))}")
    if results.folder:
        display.say(f"results.csv, ber.png and TensorBoard logs are in {results.folder}")
    return results


def count_errors(
    request: Request,
    stopping: Stopping,
    save: bool,
    display: Display,
    figures: Callable[[Results], Figures] = error_figures,
    callback: Callback | None = None,
) -> Results:
    with request.link(stopping.ebn0[0]) as link:
        curves = list(range(1, link.iterations + 1))
        trial = Trial(
            errors=link.bit_errors,
            curves=len(curves),
            bits=link.transmitter.k,
            batch=link.batching.batch,
            smallest_round=smallest_round(link.chosen_backend, link.device),
            backend=link.backend,
        )
        return Sweep("ber", request, link, curves, trial, stopping, figures).run(
            save, display, callback
        )
