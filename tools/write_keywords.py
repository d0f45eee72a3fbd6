"""Writes twrc_torch/link/keywords.py from the option classes. `make keywords` runs it.

Each public function gets a TypedDict, which inherits from any smaller one whose options it also
takes. A group of options that several of them still need gets a TypedDict of its own.
"""

import inspect
import typing
from collections import Counter
from pathlib import Path

import twrc_torch as twrc
from twrc_torch.link.fields import fields_in, type_of
from twrc_torch.link.options import LINK_OPTIONS, Execution, OwnParts, Run

TARGET = Path(__file__).resolve().parents[1] / "twrc_torch/link/keywords.py"
# A function that takes the option `link` takes these parts as objects too.
OBJECTS = [
    "transmitter: TransmitterLike | Sequence[TransmitterLike] | None",
    "receiver: ReceiverLike | None",
]
HEADER = '''"""The keywords of each public function, for editors and type checkers.

`make keywords` writes this file from the option classes. Do not edit it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TypedDict

from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset

from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.protocols import ChannelLike, LikelihoodLike, ReceiverLike, TransmitterLike
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.constellations import Constellation

Numbers = Iterable[float] | float | str
'''


def functions():
    public = (getattr(twrc, name) for name in twrc.__all__)
    inner = (x.__init__ if inspect.isclass(x) else x for x in public)
    return [x for x in inner if hasattr(x, "option_groups")]


def with_bases(groups):
    """The groups, each after those that it inherits options from."""
    return [x for group in groups for x in reversed(group.__mro__[:-1]) if fields_in(x)]


def added_by(group):
    """Annotations for the options that the group does not inherit."""
    inherited = {(x.name, type_of(x)) for x in fields_in(*group.__bases__)}
    own = [(x.name, type_of(x)) for x in fields_in(group)]
    lines = [f"{name}: {kind}" for name, kind in own if (name, kind) not in inherited]
    return lines + OBJECTS if group is OwnParts else lines


def groups_by_name():
    """The groups of each TypedDict, the smallest TypedDict first."""
    taken = {"_Link": (*LINK_OPTIONS, Run, Execution)}
    for function in functions():
        (annotation,) = typing.get_args(function.__annotations__["options"])
        taken[annotation.__name__] = function.option_groups
    expanded = {name: list(filter(added_by, with_bases(x))) for name, x in taken.items()}
    return dict(sorted(expanded.items(), key=lambda item: len(item[1])))


def parent_of(groups, candidates):
    """The name of the largest candidate that has only some of those groups, if there is one."""
    return next((x for x in reversed(candidates) if set(candidates[x]) < set(groups)), None)


def typed_dict(name, bases, annotations):
    if not annotations:
        return f"class {name}({', '.join(bases)}): ..."
    heading = f"class {name}({', '.join(bases) or 'TypedDict'}, total=False):"
    return "\n    ".join([heading, *annotations])


def keywords():
    taken = groups_by_name()
    parents = {name: parent_of(groups, taken) for name, groups in taken.items()}
    added = {
        name: [x for x in groups if x not in taken.get(parents[name], ())]
        for name, groups in taken.items()
    }
    uses = Counter(group for groups in added.values() for group in groups)
    shared = {group: f"_{group.__name__}" for group, count in uses.items() if count > 1}
    classes = [typed_dict(name, [], added_by(group)) for group, name in shared.items()]
    for name, groups in added.items():
        bases = [parents[name]] if parents[name] else []
        bases += [shared[group] for group in groups if group in shared]
        own = [line for group in groups if group not in shared for line in added_by(group)]
        classes.append(typed_dict(name, bases, own))
    return "\n\n\n".join([HEADER.rstrip(), *classes]) + "\n"


if __name__ == "__main__":
    TARGET.write_text(keywords())
