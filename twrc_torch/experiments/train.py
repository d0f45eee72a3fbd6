"""`train`: one run from a recipe, or a grid of them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, overload

from torch import nn

from twrc_torch.experiments.training_grid import TrainingGrid, run_training_grid
from twrc_torch.options.config_file import read_options
from twrc_torch.options.grid import Axes, Varying
from twrc_torch.options.keywords import TrainKeywords
from twrc_torch.options.request import read_request
from twrc_torch.options.signatures import command
from twrc_torch.training.recipe import (
    TRAIN_OPTIONS,
    Fitting,
    Parallelism,
    Recipe,
    Schedule,
    find_recipe,
)
from twrc_torch.training.run import options_of, train_once

if TYPE_CHECKING:
    from lightning import Callback
    from lightning.pytorch.loggers import Logger

    Callbacks = Callback | Sequence[Callback] | None
    Loggers = Logger | Sequence[Logger] | bool | None


@overload
def train(
    recipe: str | Path | None = ...,
    *,
    verbose: bool = ...,
    callbacks: "Callbacks" = ...,
    logger: "Loggers" = ...,
    vary: None = ...,
    **options: Unpack[TrainKeywords],
) -> nn.Module: ...
@overload
def train(
    recipe: str | Path | None = ...,
    *,
    verbose: bool = ...,
    callbacks: "Callbacks" = ...,
    logger: "Loggers" = ...,
    vary: Axes,
    **options: Unpack[TrainKeywords],
) -> TrainingGrid: ...
@command("training", TRAIN_OPTIONS)
def train(
    recipe: str | Path | None = None,
    *,
    verbose: bool = False,
    callbacks: "Callback | Sequence[Callback] | None" = None,
    logger: "Logger | Sequence[Logger] | bool | None" = True,
    vary: Axes | None = None,
    **options: Unpack[TrainKeywords],
) -> nn.Module | TrainingGrid:
    """Trains parts of a link and validates it against the analytic one, as `twrc train` does.

    By default it makes a new `NeuralLikelihood`. A module that you pass as `demapper`, `weights` or
    `receiver` is trained in place, and so are the trainable parameters of a `constellation`,
    `transmitter` or `channel`. The run is stored in `out`, or under runs/, and resumes there.

    Args:
        recipe: a YAML file of options, or the name of a shipped model. Keywords override it.
        verbose: print each validation.
        callbacks: Lightning's, for its Trainer.
        logger: True for the run's own TensorBoard log, False for none, or Lightning's loggers.
        vary: trains for every combination, as in `{"hidden": [32, 64], "seed": [0, 1, 2]}`. Each
            run then gets its own copy of your modules and callbacks.

    Returns:
        A `receiver` that you passed, or else the trained part: a likelihood, weights or a
        `Constellation`. With `vary`, a `TrainingGrid`.

    >>> import tempfile
    >>> from twrc_torch import train
    >>> small = {"k": 40, "iterations": 2, "validate_ebn0": 14, "validate_frames": 4}
    >>> model = train(**small, hidden=8, steps=5, out=tempfile.mkdtemp())
    >>> type(model).__name__
    'NeuralLikelihood'
    """
    given = {**options, "callbacks": callbacks}
    vary = vary if vary is not None or not recipe else read_options(find_recipe(recipe)).get("vary")
    if vary is None:
        return train_once(recipe, given, verbose, logger)[0]
    return run_training_grid(
        lambda own: train_once(recipe, own, verbose, logger)[1],
        lambda own: _parsed_for_grid(recipe, own),
        Varying(vary),  # type: ignore[arg-type]
        given,
        verbose,
    )


def _parsed_for_grid(recipe: str | Path | None, options: Mapping[str, Any]) -> dict[str, object]:
    asked, *groups = read_request(
        options_of(recipe, options), Recipe, Fitting, Schedule, Parallelism
    )
    if groups[-1].devices > 1 or "WORLD_SIZE" in os.environ:
        raise ValueError("vary trains in one process; leave out devices or torchrun")
    groups += [asked.scenario, asked.run, asked.runtime]
    return {name: value for group in groups for name, value in vars(group).items()}
