"""The kernels of the likelihoods of any constellation, as operators."""

from typing import Any

import torch
from torch import Tensor

from twrc_torch.algorithms.constellation import geometry_of
from twrc_torch.kernels.launch import expect, launch
from twrc_torch.kernels.likelihood_ops import TONE_GRAIN, Differentiable
from twrc_torch.kernels.registry import operator

_CPU_CHUNK, _GPU_CHUNK = 256, 8  # symbols that sum their gradients of the points in the kernel
_ARGUMENTS = "Tensor z, Tensor pair, Tensor first, Tensor second, str path"


def _of_points(name: str, is_coherent: bool) -> Differentiable:
    """`pair` holds the two gains or, unless it `is_coherent`, the two SNRs."""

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
        grain = max(4 * TONE_GRAIN // (len(x1) * len(x2)), 16)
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
            for total, more in zip(out[2:], _through_geometry(x1, x2, *of_geometry), strict=True):
                total += more

    forward = operator(
        name,
        f"({_ARGUMENTS}) -> Tensor",
        lambda z, pair, x1, x2, _: z.new_empty(
            *z.shape[:-1], x1.shape[0], x2.shape[0], dtype=torch.float32
        ),
        run,
        differentiable=True,
    )
    backward = operator(
        f"{name}_backward",
        f"({_ARGUMENTS}, Tensor wanted) -> (Tensor, Tensor, Tensor, Tensor)",
        lambda *given: tuple(x.new_empty(x.shape) for x in given[:4]),
        run_backward,
    )
    return Differentiable(forward, backward, 4)


def _through_geometry(
    first: Tensor,
    second: Tensor,
    of_overlap: Tensor,
    of_area: Tensor,
    of_first: Tensor,
    of_second: Tensor,
) -> tuple[Tensor, Tensor]:
    """The gradient of `geometry_of`, in float64 like it. Its outputs' are flat and complex."""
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
