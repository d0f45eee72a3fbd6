"""The kernels of the analytic likelihoods, as operators with no backward pass."""

from typing import Any

from torch import Tensor

from twrc_torch.kernels.launch import Argument, launch
from twrc_torch.kernels.registry import operator

_TONE_GRAIN = 2**15


def _each_symbol(path: str, kernel: str, tones: Tensor, *arguments: Argument) -> None:
    """`tones` is any tensor [..., M]."""
    symbols, order = tones.shape[:-1].numel(), tones.shape[-1]
    launch(path, kernel, *arguments, items=symbols, sizes=(order,), grain=_TONE_GRAIN // order)


def _per_tone(name: str, inputs: str) -> Any:
    """The first input and the output are [..., M]."""
    return operator(
        name,
        f"({inputs}, str path) -> Tensor",
        lambda first, *_: first.new_empty(first.shape),
        lambda out, *given: _each_symbol(given[-1], name, out, *given[:-1], out),
    )


_TERMS = "Tensor power, Tensor first, Tensor second, Tensor shared"
tones_to_classes = _per_tone("tones_to_classes", _TERMS)
tones_to_table = operator(
    "tones_to_table",
    f"({_TERMS}, str path) -> Tensor",
    lambda power, *_: power.new_empty(power.shape + power.shape[-1:]),
    lambda out, *given: _each_symbol(given[-1], "tones_to_table", given[0], *given[:-1], out),
)
fold_table = operator(
    "fold_table",
    "(Tensor table, str path) -> Tensor",
    lambda table, _: table.new_empty(table.shape[:-1]),
    lambda out, table, path: _each_symbol(path, "fold_table", out, table, out),
)


def _rayleigh(name: str, n0_type: str) -> Any:
    return operator(
        name,
        f"(Tensor y, Tensor energy, {n0_type} n0, str path) -> Tensor",
        lambda y, energy, *_: energy.new_empty(y.shape),
        lambda out, y, energy, n0, path: _each_symbol(
            path, "rayleigh_classes", out, y, energy, out, float(n0)
        ),
    )


rayleigh_classes = _rayleigh("rayleigh_classes", "float")
# torch.compile would make a new graph for every value of a float argument.
rayleigh_classes_traced = _rayleigh("rayleigh_classes_traced", "Tensor")

# Amplitudes are [..., 1].
log_ring = _per_tone("log_ring", "Tensor magnitude, Tensor amplitude")
log_two_rings = _per_tone("log_two_rings", "Tensor magnitude, Tensor first, Tensor second")
