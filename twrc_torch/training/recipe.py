"""The options of a training run, and the recipes that hold them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twrc_torch._allowed import MAX_DIMENSIONS, MAX_HIDDEN, MAX_LAYERS
from twrc_torch.link.fields import (
    NotAllowed,
    Options,
    as_option,
    choice,
    decibel_grid,
    flag,
    integer,
    names_in,
    number,
    option,
    pairs_of,
    refuse_unknown,
    several,
    text,
)
from twrc_torch.link.options import LINK_OPTIONS, Execution, Propagation, Run, Topology
from twrc_torch.storage.config_file import read_options
from twrc_torch.storage.files import shipped_files

OPTIMIZERS = {"adam": "Adam", "adamw": "AdamW", "sgd": "SGD"}
NETWORK = ["hidden", "layers", "correction", "pooling"]
POINTS = ["dimensions", "equal_energy"]
_MOST_MIXED = 256
_PRECISIONS = ("32", "64", "bf16-mixed", "16-mixed")


def find_recipe(name_or_file: str | Path) -> Path:
    """That file, or else the shipped recipe of that name."""
    shipped, file = shipped_files("training/recipes", "train", "*-*.yaml"), Path(name_or_file)
    if file.expanduser().is_file():
        return file.expanduser()
    if file.stem.lower() in shipped and file.parent in (Path(), Path("train")):
        return shipped[file.stem.lower()]
    raise ValueError(
        f"no recipe {str(name_or_file)!r}: give a file, or one of {', '.join(shipped)}"
    )


def read_recipe(name_or_file: str | Path | None) -> dict[str, Any]:
    """The options that a recipe holds; none if there is no recipe."""
    return read_options(find_recipe(name_or_file)) if name_or_file else {}


def _file_or_dataset(value: object) -> object:
    return text(value) if isinstance(value, str | os.PathLike) else value


def _mixture(value: object) -> tuple[dict[str, Any], ...]:
    """Parses `mix`, and drops options that are at their defaults.

    Each entry is a mapping, or words such as `doppler=0.01`.
    """
    allowed = f"up to {_MOST_MIXED} channels, each as OPTION=X OPTION=Y or a mapping"
    entries: list[dict[str, Any]] = []
    for entry in value if isinstance(value, list | tuple) else [value]:
        if isinstance(entry, str):
            entry = {as_option(name): x for name, x in pairs_of(entry.split(), allowed)}
        if not isinstance(entry, Mapping) or len(entries) == _MOST_MIXED:
            raise NotAllowed(allowed)
        refuse_unknown(entry, [*names_in(Propagation), "ebn0_range"], "option in mix:")
        own = {name: x for name, x in entry.items() if name != "ebn0_range"}
        entries.append(Propagation(**own).changed())
        if "ebn0_range" in entry:
            entries[-1]["ebn0_range"] = Recipe(ebn0_range=entry["ebn0_range"]).ebn0_range
    if not entries:
        raise NotAllowed("at least one channel")
    return tuple(entries)


def _optimizer(value: object) -> object:
    return choice(OPTIMIZERS)(value) if isinstance(value, str) else value


def _precision(value: object) -> str:
    """Parses a precision, also by Lightning's other names for it."""
    name = str(value).strip().lower()
    others = {"32-true": "32", "64-true": "64", "bf16": "bf16-mixed", "16": "16-mixed"}
    return choice(_PRECISIONS)(others.get(name, name))


def _baselines(value: object) -> dict[str, object]:
    """Parses a mapping from names to parts, or words such as `mine=FILE.py:Class`."""
    allowed = (
        "NAME=PART or a mapping from names to instances, where the names have 1 to 60 characters, "
        'differ in their letters or digits, and are not "learned" or "analytic"'
    )
    pairs = pairs_of(value, allowed)
    named = {
        str(name).strip(): os.fspath(x) if isinstance(x, os.PathLike) else x for name, x in pairs
    }
    folders = {log_name(name).lower() for name in [*named, "learned", "analytic"]}
    instances = [x for x in named.values() if not (isinstance(x, str) and x)]
    is_part = all(callable(x) and not isinstance(x, type) for x in instances)
    if not (is_part and all(0 < len(x) <= 60 for x in named)) or len(folders) < len(pairs) + 2:
        raise NotAllowed(allowed)
    return named


def log_name(receiver: str) -> str:
    """The name of a receiver's TensorBoard run, which must be fit for a folder."""
    return re.sub(r"[^\w ,=+()-]", "_", receiver).strip()


@dataclass(frozen=True)
class Recipe(Options):
    """training"""

    learn: str = option(
        "likelihood",
        choice(("likelihood", "memory", "weights", "constellation")),
        "a likelihood, one for fading with memory, per-iteration weights, or the terminals' points",
    )
    hidden: int = option(64, integer(1, MAX_HIDDEN), "width of the neural likelihood")
    layers: int = option(3, integer(1, MAX_LAYERS), "its number of hidden layers")
    correction: bool = option(
        False, flag, "correct the analytic likelihood, not start from scratch"
    )
    pooling: bool = option(False, flag, "pool evidence over the frame")
    dimensions: int | None = option(
        None,
        integer(1, MAX_DIMENSIONS),
        "complex dimensions of a new constellation (default: 4)",
        "D",
    )
    equal_energy: bool = option(False, flag, "keep all of its points at the same energy")
    by_edge: bool = option(False, flag, "weights for an LDPC code also have one for each edge")
    loss: str | None = option(
        None,
        choice(("pair", "xor", "rate", "end-to-end")),
        "cross-entropy of (q1, q2), of q1 xor q2, of symbols and their bits, or of the decoded "
        "bits (default: pair for a likelihood, rate for a constellation, and otherwise end-to-end)",
    )
    ebn0_range: tuple[float, float] = option(
        (8.0, 20.0), several(number(-100, 150), 2), "each frame draws its Eb/N0 uniformly from this"
    )
    batch: int = option(8, integer(1, 2**14), "frames in a batch, on each device")
    learning_rate: float = option(3e-3, number(1e-12, 10), "of the optimizer")
    decay_steps: int | None = option(
        None,
        integer(1, 10**9),
        "the rate falls to 1% along a cosine over this many (default: never)",
    )

    def implied(self) -> dict[str, Any]:
        if self.ebn0_range[0] > self.ebn0_range[1]:
            raise ValueError(f"ebn0_range must be low,high; got {self.ebn0_range}")
        usual = {"weights": "end-to-end", "constellation": "rate"}.get(self.learn, "pair")
        return {"loss": self.loss or usual}


@dataclass(frozen=True)
class Fitting(Options):
    """data and arithmetic"""

    data: Any = option(
        None,
        _file_or_dataset,
        "a file of frames with their bits (default: simulated ones)",
        "FILE",
        also="Dataset | DataLoader",
    )
    mix: tuple[dict[str, Any], ...] | None = option(
        None,
        _mixture,
        "a channel, and perhaps its ebn0_range; repeat it, and the frames take the channels in "
        "turn. The channel's own options then serve only validation",
        '"OPTION=X …"',
        repeats=True,
        also="Sequence[str | Mapping[str, object]]",
    )
    optimizer: Any = option(
        "adam",
        _optimizer,
        "torch's, at its defaults",
        "|".join(OPTIMIZERS),
        also="Optimizer | Callable[..., Optimizer]",
    )
    accumulate: int = option(1, integer(1, 4096), "batches whose gradients make one step")
    precision: str = option("32", _precision, "of the steps", "|".join(_PRECISIONS), also="int")


@dataclass(frozen=True)
class Schedule(Options):
    """length and validation; these may change when a run resumes"""

    steps: int = option(2000, integer(1, 10**9), "train until this many steps are done")
    validate_every: int = option(
        1000,
        integer(1, 10**9),
        "steps between validations and checkpoints; if it is left out, a short run has more",
    )
    validate_ebn0: tuple[float, ...] = option("12:15:1", decibel_grid, "where to validate", "DB")
    validate_frames: int = option(128, integer(1, 4096), "frames at each of those points")


@dataclass(frozen=True)
class Rivals(Options):
    """length and validation; these may change when a run resumes"""

    baselines: dict[str, Any] | None = option(
        None,
        _baselines,
        "a likelihood or a receiver to validate on the same frames: a model's name or file, or "
        "FILE.py:NAME for a class or a function of your own; repeat it",
        "NAME=PART",
        repeats=True,
        also="Mapping[str, LikelihoodLike | ReceiverLike | str | PathLike[str]] | Sequence[str]",
    )


@dataclass(frozen=True)
class Parallelism(Options):
    """data parallelism"""

    devices: int = option(1, integer(1, 1024), "processes on this machine, joined by DDP")


OWN_OPTIONS = (Recipe, Fitting, Schedule, Rivals, Parallelism)  # those that no other command has
TRAIN_OPTIONS = (*OWN_OPTIONS, Topology, *LINK_OPTIONS, Run, Execution)
