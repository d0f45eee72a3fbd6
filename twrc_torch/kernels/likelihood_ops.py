"""The kernels of the analytic likelihoods, as operators with no backward pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from twrc_torch._checks import check_noise_density
from twrc_torch.algorithms.constellation import geometry_of
from twrc_torch.kernels.launch import Argument, expect, launch
from twrc_torch.kernels.registry import operator

_TONE_GRAIN = 2**15


def _each_symbol(backend: str, kernel: str, tones: Tensor, *arguments: Argument) -> None:
    """`tones` is any tensor [..., M]."""
    symbols, order = tones.shape[:-1].numel(), tones.shape[-1]
    launch(backend, kernel, *arguments, items=symbols, sizes=(order,), grain=_TONE_GRAIN // order)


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
    lambda out, table, backend: _each_symbol(backend, "fold_table", out, table, out),
)


def _rayleigh(out: Tensor, y: Tensor, energy: Tensor, n0: float | Tensor, backend: str) -> None:
    expect("energy", energy, [2])
    check_noise_density(float(n0), torch.float32)
    _each_symbol(backend, "rayleigh_classes", out, y, energy, out, float(n0))


_with_float, _with_tensor = (
    operator(
        f"rayleigh_classes{suffix}",
        f"(Tensor y, Tensor energy, {kind} n0, str path) -> Tensor",
        lambda y, energy, *_: energy.new_empty(y.shape),
        _rayleigh,
    )
    for suffix, kind in (("", "float"), ("_traced", "Tensor"))
)


def rayleigh_classes(y: Tensor, energy: Tensor, n0: float, backend: str) -> Tensor:
    if torch.compiler.is_compiling():  # which would make a new graph for every value of a float
        return _with_tensor(
            y, energy, torch.ones((), dtype=torch.float64, device="cpu") * n0, backend
        )
    return _with_float(y, energy, float(n0), backend)


# Amplitudes are [..., 1].
log_ring = _per_tone("log_ring", "Tensor magnitude, Tensor amplitude")
log_two_rings = _per_tone("log_two_rings", "Tensor magnitude, Tensor first, Tensor second")


def phasors(magnitude: Tensor, *others: Any) -> Tensor:
    """`others` are one or two amplitudes, and then the back end."""
    amplitudes = [a.to(magnitude).expand(*magnitude.shape[:-1], 1) for a in others[:-1]]
    kernel = log_ring if len(amplitudes) == 1 else log_two_rings
    return kernel(magnitude, *amplitudes, others[-1])


def _of_points(name: str, pair_type: torch.dtype, prepare: Callable[..., Sequence[Tensor]]) -> Any:
    """A table for any constellation. `prepare` gives what its kernel needs besides the points."""

    def run(out: Tensor, z: Tensor, pair: Tensor, x1: Tensor, x2: Tensor, backend: str) -> None:
        sizes = z.shape[-1], len(x1), len(x2)
        expect("y", z, z.shape, torch.complex64)
        expect("the gains or SNRs", pair, [*z.shape[:-1], 2], pair_type)
        for points in (x1, x2):
            expect("the points", points, [len(points), sizes[0]], torch.complex64)
        inputs = [x.resolve_conj() for x in (z, pair, x1, x2, *prepare(x1, x2))]
        grain = max(4 * _TONE_GRAIN // (len(x1) * len(x2)), 16)
        launch(backend, name, *inputs, out, items=z.shape[:-1].numel(), sizes=sizes, grain=grain)

    return operator(
        name,
        "(Tensor z, Tensor pair, Tensor first, Tensor second, str path) -> Tensor",
        lambda z, pair, x1, x2, _: z.new_empty(
            *z.shape[:-1], x1.shape[0], x2.shape[0], dtype=torch.float32
        ),
        run,
    )


rayleigh_table = _of_points("rayleigh_table", torch.float32, geometry_of)
coherent_table = _of_points("coherent_table", torch.complex64, lambda *_: ())


def _track_gains(
    out: Tensor, y: Tensor, n0: Tensor, memory: Tensor, energy: Tensor, prior: Any, backend: str
) -> None:
    frames, symbols, order = y.shape
    expect("y", y, y.shape, torch.complex64)
    expect("n0", n0, [frames, symbols])
    expect("the memory", memory, [frames, symbols, 2], torch.complex64)
    expect("energy", energy, [frames, 2])
    if prior is not None:
        expect("the prior", prior, out.shape)
    inputs = y.resolve_conj(), n0, memory.resolve_conj(), energy, prior
    launch(backend, "track_gains", *inputs, out, items=frames, sizes=(symbols, order))


track_gains = operator(
    "track_gains",
    "(Tensor y, Tensor n0, Tensor memory, Tensor energy, Tensor? prior, str path) -> Tensor",
    lambda y, n0, *_: n0.new_empty(y.shape + y.shape[-1:]),
    _track_gains,
)
