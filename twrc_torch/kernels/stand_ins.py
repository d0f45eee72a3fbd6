"""The one place that decides whether a kernel stands in for one of the plain algorithms.

Each name here takes a back end, and then the arguments of its namesake in `algorithms`. A kernel
runs if the back end, the device and the precision allow it, and if it has any gradient that is
needed.
"""

from collections.abc import Callable, Sequence
from typing import Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from twrc_torch.algorithms import bcjr as trellis
from twrc_torch.algorithms import constellation, likelihood, tracking, turbo
from twrc_torch.algorithms import somap as mapping
from twrc_torch.kernels import backends, derivatives, likelihood_ops, loop_ops, soft_ops
from twrc_torch.kernels.loop_ops import Twin

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def kernels_for(backend: str, *inputs: object, has_gradient: bool = False) -> str | None:
    """The back end whose kernel can take these inputs, or None if torch must."""
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    chosen = backends.kernels_on(backend, tensors[0].device, tensors[0].real.dtype)
    needs_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return None if needs_gradient and not has_gradient else chosen


def _either(
    plain: Callable[_Arguments, _Result], kernel: Callable[..., _Result], has_gradient: bool = True
) -> Callable[Concatenate[str, _Arguments], _Result]:
    def run(backend: str, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        chosen = kernels_for(backend, *args, has_gradient=has_gradient)
        return kernel(*args, chosen) if chosen else plain(*args, **kwargs)

    return run


def _folded_in_pieces(*terms: Tensor) -> Tensor:
    """`xor_classes` of `pair_table`, without ever holding a large table."""
    if torch.compiler.is_exporting():  # for any number of frames, and so of pieces
        return mapping.xor_classes(likelihood.pair_table(*terms))
    order, entries = terms[0].shape[-1], 2**22 if terms[0].device.type == "cpu" else 2**25
    pieces = zip(*(x.reshape(-1, order).split(entries // order**2) for x in terms), strict=True)
    folded = [mapping.xor_classes(likelihood.pair_table(*piece)) for piece in pieces]
    return torch.cat(folded).view(terms[0].shape)


derivatives.register()

phasors = _either(likelihood.phasors, likelihood_ops.phasors)
pair_table = _either(likelihood.pair_table, likelihood_ops.tones_to_table.forward)
xor_classes_of_tones = _either(_folded_in_pieces, likelihood_ops.tones_to_classes.forward)
rayleigh_table = _either(constellation.rayleigh_table, likelihood_ops.rayleigh_table.forward)
coherent_table = _either(constellation.coherent_table, likelihood_ops.coherent_table.forward)
tracked_table = _either(tracking.tracked_table, likelihood_ops.track_gains, has_gradient=False)
xor_classes = _either(derivatives.fold_table, likelihood_ops.fold_table.forward)  # bounds it too
somap = _either(mapping.somap, soft_ops.somap)
bcjr = _either(trellis.bcjr, soft_ops.bcjr)


def _constituent(backend: str, max_log: bool) -> turbo.BCJR:
    """BCJR as a turbo decoder calls it."""
    return lambda systematic, parity: bcjr(backend, systematic, parity, max_log)


def turbo_decode(
    backend: str, llr: Tensor, permutation: Tensor, iterations: int, max_log: bool
) -> Tensor:
    if chosen := kernels_for(backend, llr):
        return loop_ops.turbo_decode(llr, permutation, iterations, max_log, chosen)
    return turbo.turbo_decode(llr, permutation, iterations, _constituent(backend, max_log))


def twins_of(decoders: Sequence[object], k: int) -> list[Twin]:
    """What the kernels need to stand in for all of a loop's decoders. Empty if they cannot."""
    offered = [x.kernel_twin() if hasattr(x, "kernel_twin") else None for x in decoders]
    twins = [x for x, own in zip(offered, decoders, strict=True) if x and getattr(own, "k", 0) == k]
    are_alike = all((x.kernel, x.sizes) == (twins[0].kernel, twins[0].sizes) for x in twins)
    return twins if len(twins) == len(decoders) and are_alike else []


def kernels_for_twins(
    backend: str, twins: Sequence[Twin], *inputs: object, has_gradient: bool = False
) -> str | None:
    """As `kernels_for`, if the decoders' own back ends come to the same."""
    asked = [backend, *(twin.backend for twin in twins)] if twins else []
    chosen = {kernels_for(x, *inputs, has_gradient=has_gradient) for x in asked}
    if "gpu" in chosen:
        chosen.discard(backends.GPU_OR_CPU)
    return chosen.pop() if len(chosen) == 1 else None
