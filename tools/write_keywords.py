"""Writes twrc_torch/link/keywords.py from the option classes. `make keywords` runs it."""

import inspect
import typing
from pathlib import Path

import twrc_torch as twrc
from twrc_torch.link.fields import fields_in, names_in, type_of
from twrc_torch.link.options import LINK_OPTIONS, Execution, Run

TARGET = Path(__file__).resolve().parents[1] / "twrc_torch/link/keywords.py"
LINK = [f"_{group.__name__}" for group in (*LINK_OPTIONS, Run, Execution)]
HEADER = '''"""The keywords of each public function, for editors and type checkers.

`make keywords` writes this file from the option classes. Do not edit it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TypedDict

from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset

from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.transmit.constellations import Constellation
from twrc_torch.protocols import ChannelLike, LikelihoodLike, ReceiverLike, TransmitterLike
from twrc_torch.receive.weights import IterationWeights

Numbers = Iterable[float] | float | str


class _Objects(TypedDict, total=False):
    transmitter: TransmitterLike | Sequence[TransmitterLike] | None
    receiver: ReceiverLike | None
'''


def functions():
    public = (getattr(twrc, name) for name in twrc.__all__)
    inner = (x.__init__ if inspect.isclass(x) else x for x in public)
    return [x for x in inner if hasattr(x, "option_groups")]


def keywords():
    groups, classes = {}, []
    for function in functions():
        own = function.option_groups
        bases = [groups.setdefault(x, f"_{x.__name__}") for x in own]
        if set(LINK) <= set(bases):
            bases = ["_Link", *(x for x in bases if x not in LINK)]
        elif "link" in names_in(*own):
            bases.append("_Objects")
        (name,) = (x.__name__ for x in typing.get_args(function.__annotations__["options"]))
        classes.append(f"class {name}({', '.join(bases)}): ...")
    blocks = [
        f"class {name}(TypedDict, total=False):\n"
        + "\n".join(f"    {x.name}: {type_of(x)}" for x in fields_in(group))
        for group, name in groups.items()
    ]
    link = f"class _Link({', '.join(LINK)}, _Objects): ..."
    return "\n\n\n".join([HEADER.rstrip(), *blocks, link, *classes]) + "\n"


if __name__ == "__main__":
    TARGET.write_text(keywords())
