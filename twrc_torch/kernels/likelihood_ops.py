"""The kernels of the analytic likelihoods and of the blind one, as operators.

A backward operator takes the forward one's arguments, and then the gradient of its output.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from twrc_torch._checks import assert_noise_density, check_noise_density
from twrc_torch.algorithms.constellation import geometry_of
from twrc_torch.kernels.launch import Argument, OperatorPair, expect, launch, operator

_GRAIN = 2**15  # numbers that are worth a CPU thread
_TERMS = "Tensor power, Tensor first, Tensor second, Tensor shared"
_CPU_CHUNK, _GPU_CHUNK = 256, 8  # symbols that sum their gradients of the points in the kernel


def _per_symbol(
    name: str,
    parameters: str,
    inputs: int,
    shape_of: Callable[[torch.Size], torch.Size],
    prepare: Callable[..., Sequence[Argument]] = lambda *given: given,
    suffix: str = "",
    places: int = 0,
) -> OperatorPair:
    """The operators of a kernel that works on each symbol alone.

    `parameters` are those of the schema before the back end. The first ends with an axis of tones,
    and `shape_of` maps its shape to the output's. `prepare` turns the arguments into the kernel's,
    which has `places` for gradients if that is more than `inputs`.
    """

    def start(kernel: str, backend: str, given: Sequence[Any], *more: Tensor | None) -> None:
        order = given[0].shape[-1]
        symbols = min(given[0].numel(), shape_of(given[0].shape).numel()) // order
        arguments, grain = (*prepare(*given), *more), _GRAIN // order
        launch(backend, kernel, *arguments, items=symbols, sizes=(order,), grain=grain)

    def allocate(first: Tensor, *_: Any) -> Tensor:
        return first.new_empty(shape_of(first.shape), dtype=torch.float32)

    def run(out: Tensor, *given: Any) -> None:
        start(name, given[-1], given[:-1], out)

    def run_backward(out: Any, *given: Any) -> None:
        gradients = *(out if inputs > 1 else [out]), *[None] * (places - inputs)
        start(f"{name}_backward", given[-2], given[:-2], given[-1], *gradients)

    schema = f"{name}{suffix}({parameters}, str path) -> Tensor"
    return OperatorPair(schema, allocate, run, inputs, run_backward=run_backward)


def _same(shape: torch.Size) -> torch.Size:
    return shape


def _squared(shape: torch.Size) -> torch.Size:
    return shape + shape[-1:]


tones_to_classes = _per_symbol("tones_to_classes", _TERMS, 4, _same)
tones_to_table = _per_symbol("tones_to_table", _TERMS, 4, _squared)
fold_table = _per_symbol("fold_table", "Tensor table", 1, lambda shape: shape[:-1])


def _checked_levels(y: Tensor, energy: Tensor, n0: float | Tensor) -> Sequence[Argument]:
    """The kernel's arguments, which hold N0 either as a tensor or as a number."""
    expect("energy", energy, [2])
    if not isinstance(n0, Tensor) or n0.is_cpu:
        check_noise_density(float(n0), torch.float32)
    if not isinstance(n0, Tensor):
        return y, energy, None, float(n0)
    expect("n0", n0, [], torch.float64)
    return y, energy, n0.to(y.device), 0.0


# From y to the XOR classes or to the table, by whether the table is wanted and N0 is a tensor.
RAYLEIGH = {
    (is_table, is_traced): _per_symbol(
        "rayleigh_pairs" if is_table else "rayleigh_classes",
        f"Tensor y, Tensor energy, {'Tensor' if is_traced else 'float'} n0",
        1,
        _squared if is_table else _same,
        _checked_levels,
        "_traced" if is_traced else "",
    )
    for is_table in (False, True)
    for is_traced in (False, True)
}


def rayleigh(y: Tensor, energy: Tensor, n0: float, is_table: bool, backend: str) -> Tensor:
    """The paper's likelihood with no CSI. It has a gradient only for y."""
    if torch.compiler.is_compiling():  # which would make a new graph for every value of a float
        density = torch.ones((), dtype=torch.float64, device=y.device) * n0
        if not y.is_cpu:  # where the operator cannot read it
            assert_noise_density(density)
        return RAYLEIGH[is_table, True].forward(y, energy, density, backend)
    return RAYLEIGH[is_table, False].forward(y, energy, float(n0), backend)


# Amplitudes are [..., 1].
log_ring = _per_symbol(
    "log_ring", "Tensor magnitude, Tensor amplitude", 2, _same, lambda r, a: (r, a, None), places=3
)
log_two_rings = _per_symbol(
    "log_two_rings", "Tensor magnitude, Tensor first, Tensor second", 3, _same
)


def phasors(magnitude: Tensor, *others: Any) -> Tensor:
    """The twin of `likelihood.phasors`. `others` are one or two amplitudes, then the back end."""
    amplitudes = [a.to(magnitude).expand(*magnitude.shape[:-1], 1) for a in others[:-1]]
    kernel = log_ring if len(amplitudes) == 1 else log_two_rings
    return kernel.forward(magnitude, *amplitudes, others[-1])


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


track_gains = operator(  # with no backward pass
    "track_gains(Tensor y, Tensor n0, Tensor memory, Tensor energy, Tensor? prior, str path)"
    " -> Tensor",
    lambda y, n0, *_: n0.new_empty(y.shape + y.shape[-1:]),
    _track_gains,
)


def _of_points(name: str, is_coherent: bool) -> OperatorPair:
    """The operators of a constellation's table. `pair` has the gains if coherent, else SNRs."""

    def prepared(z: Tensor, pair: Tensor, x1: Tensor, x2: Tensor) -> list[Tensor]:
        expect("y", z, z.shape, torch.complex64)
        pair_type = torch.complex64 if is_coherent else torch.float32
        expect("the gains or SNRs", pair, [*z.shape[:-1], 2], pair_type)
        for points in (x1, x2):
            expect("the points", points, [len(points), z.shape[-1]], torch.complex64)
        geometry = () if is_coherent else geometry_of(x1, x2)
        return [x.resolve_conj() for x in (z, pair, x1, x2, *geometry)]

    def run(out: Tensor, z: Tensor, pair: Tensor, x1: Tensor, x2: Tensor, backend: str) -> None:
        inputs, sizes = prepared(z, pair, x1, x2), (z.shape[-1], len(x1), len(x2))
        grain = max(4 * _GRAIN // (len(x1) * len(x2)), 16)
        launch(backend, name, *inputs, out, items=z.shape[:-1].numel(), sizes=sizes, grain=grain)

    def run_backward(
        out: Any, z: Tensor, pair: Tensor, x1: Tensor, x2: Tensor, backend: str, wanted: Tensor
    ) -> None:
        inputs, sizes = prepared(z, pair, x1, x2), (z.shape[-1], len(x1), len(x2))
        symbols, pairs = z.shape[:-1].numel(), len(x1) * len(x2)
        chunk = _CPU_CHUNK if backend == "cpu" else _GPU_CHUNK
        parts = [x1.numel(), x2.numel(), *([] if is_coherent else [pairs, pairs, *sizes[1:]])]
        rows = z.new_empty(-(-symbols // chunk), sum(parts))
        arguments = *inputs, wanted, *out[:2], rows, symbols, chunk
        launch(backend, f"{name}_backward", *arguments, items=len(rows), sizes=sizes, grain=4)
        of_x1, of_x2, *of_geometry = rows.sum(0).split(parts)
        out[2].copy_(of_x1.view_as(x1))
        out[3].copy_(of_x2.view_as(x2))
        if of_geometry:
            for total, more in zip(out[2:], _through_geometry(x1, x2, of_geometry), strict=True):
                total += more

    def allocate(z: Tensor, pair: Tensor, x1: Tensor, x2: Tensor, backend: str) -> Tensor:
        return z.new_empty(*z.shape[:-1], x1.shape[0], x2.shape[0], dtype=torch.float32)

    schema = f"{name}(Tensor z, Tensor pair, Tensor first, Tensor second, str path) -> Tensor"
    return OperatorPair(schema, allocate, run, inputs=4, run_backward=run_backward)


def _through_geometry(first: Tensor, second: Tensor, wanted: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The gradient of `geometry_of`, in float64 like it. Those `wanted` are flat and complex."""
    of_overlap, of_area, of_first, of_second = wanted
    x1, x2 = first.to(torch.complex128), second.to(torch.complex128)
    points, shape = geometry_of(x1, x2), (len(x1), len(x2))
    of_area = of_area.real.double().view(shape)
    of_overlap = of_overlap.view(shape) - 2 * of_area * points.overlap
    of_first = of_first.real + (of_area * points.second).sum(1)
    of_second = of_second.real + (of_area * points.first).sum(0)
    return (
        of_overlap @ x2 + 2 * of_first.unsqueeze(-1) * x1,
        of_overlap.mH @ x1 + 2 * of_second.unsqueeze(-1) * x2,
    )


rayleigh_table = _of_points("rayleigh_table", is_coherent=False)
coherent_table = _of_points("coherent_table", is_coherent=True)


def _residual_network(out: Tensor, features: Tensor, layers: list[Tensor]) -> None:
    inputs, hidden, outputs = features.shape[-1], len(layers[0]), out.shape[-1]
    for at, layer in enumerate(layers, start=1):
        rows, columns = outputs if at == len(layers) else hidden, hidden if at > 1 else inputs
        expect(f"layer {at}, with its bias,", layer, [rows, columns + 1])
    symbols, weights = out.numel() // outputs, torch.cat([x.flatten() for x in layers])
    arguments = features.movedim(-1, 0), weights, out, symbols, inputs, hidden, len(layers) - 1
    launch("cpu", "residual_network", *arguments, outputs, items=symbols, grain=1024)


# The network of NeuralLikelihood, for the CPU alone. Each row of a layer ends with its bias.
residual_network = operator(
    "residual_network(Tensor features, Tensor[] layers) -> Tensor",
    lambda features, layers: features.new_empty(*features.shape[:-1], len(layers[-1])),
    _residual_network,
)
