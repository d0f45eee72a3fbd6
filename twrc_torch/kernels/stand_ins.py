"""The one place that pairs each kernel with its plain algorithm, and decides which of them runs.

A first derivative comes from a backward kernel. For higher ones, autograd goes through the plain
algorithm, so this file also says what each operator computes.

Each public name takes a back end, and then the arguments of its namesake in `algorithms`. A kernel
runs if the back end, the device and the precision allow it, and if it has any gradient that is
needed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from twrc_torch.algorithms import bcjr as trellis
from twrc_torch.algorithms import bicm_id as loop
from twrc_torch.algorithms import (
    constellation,
    likelihood,
    propagation,
    sum_product,
    tracking,
    turbo,
    waveforms,
)
from twrc_torch.algorithms import somap as mapping
from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.algorithms.messages import bounded, saturate
from twrc_torch.kernels import backends, chain_ops, ldpc_ops, likelihood_ops, loop_ops, soft_ops
from twrc_torch.kernels.launch import OperatorPair, give_gradient
from twrc_torch.kernels.loop_ops import Twin

_DecoderStep = Callable[..., tuple[Tensor, Tensor, loop.State]]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def fold_table(table: Tensor) -> Tensor:
    """The metrics of the XOR classes, from a table of pairs that is first bounded."""
    return mapping.xor_classes(bounded(table))


def _tones_to_classes(*terms: Tensor) -> Tensor:
    return mapping.xor_classes(likelihood.pair_table(*terms))


def _rayleigh(is_table: bool, y: Tensor, energy: Tensor, n0: float | Tensor) -> Tensor:
    power = likelihood.power_of(y) / n0
    terms = power, *likelihood.no_csi_densities(power, *(energy / n0).unbind())
    return likelihood.pair_table(*terms) if is_table else _tones_to_classes(*terms)


def _turbo_decoder(permutation: Tensor, max_log: bool) -> _DecoderStep:
    def step(channel: Tensor, state: Tensor | None, weights: Tensor | None = None) -> Any:
        orders = permutation, permutation.argsort()
        one_pass = functools.partial(trellis.bcjr, max_log=max_log)
        return turbo.turbo_iteration(saturate(channel), state, orders, one_pass, weights)

    return step


def _turbo_decode(llr: Tensor, permutation: Tensor, iterations: int, max_log: bool) -> Tensor:
    one_pass = functools.partial(trellis.bcjr, max_log=max_log)
    return turbo.turbo_decode(llr, permutation, iterations, one_pass)


def _turbo_step(
    z: Tensor,
    state: Tensor | None,
    weights: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    max_log: bool,
) -> tuple[Tensor, Tensor, loop.State]:
    step, length = _turbo_decoder(permutation, max_log), 3 * len(permutation) + 12
    return loop.through_decoder(step, z, state, weights, positions, length)


def _ldpc_step(
    llr: Tensor,
    messages: Tensor | None,
    weights: Tensor | None,
    graph: Tensor,
    sizes: list[int],
    k: int,
    min_sum: bool,
) -> tuple[Tensor, Tensor]:
    _, checks, edges, _ = sizes
    degrees = graph[2 * edges : 2 * edges + checks + 1].diff()
    runs = torch.stack(degrees.unique_consecutive(return_counts=True), dim=1).tolist()
    return sum_product.iteration(llr, messages, weights, graph[:edges].long(), runs, min_sum)[:2]


def _ldpc_decoder(graph: Tensor, sizes: list[int], k: int, min_sum: bool) -> _DecoderStep:
    def step(channel: Tensor, messages: Tensor | None, weights: Tensor | None = None) -> Any:
        llr = saturate(channel).squeeze(-1)
        sums, messages = _ldpc_step(llr, messages, weights, graph, sizes, k, min_sum)
        return *sum_product.outputs_of(llr, sums, graph[-k:].long()), messages

    return step


def _receive(*arguments: Any) -> tuple[Tensor, Tensor]:
    """The plain `receive`. Every frame runs on, and keeps the LLRs with which it stopped."""
    call, used = loop_ops.Call(*arguments), arguments[-1]  # which comes in place of the back end
    metrics, weights, positions, tables, sizes, k, record, iterations, bits = call[:9]
    (codewords, n), kernel = positions.shape, call.kernel
    if sizes:
        steps = [_ldpc_decoder(x, sizes, k, kernel.endswith("min_sum")) for x in tables]
    else:
        steps = [_turbo_decoder(x, kernel.endswith("max_log")) for x in tables]

    def demap(classes: Tensor, v: Tensor, state: loop.State, at: int) -> tuple[Tensor, loop.State]:
        z = mapping.somap(classes, loop.by_symbol(v, codewords, bits), LLR_LIMIT)
        return loop.by_bit(z, codewords, n), state

    def decode(z: Tensor, states: Any, at: int) -> tuple[Tensor, Tensor, loop.State]:
        row, length = None if weights is None else weights[at], sizes[0] if sizes else 3 * k + 12
        outputs = [
            loop.through_decoder(steps[i], own, states and states[i], row, positions[i], length)
            for i, own in enumerate(z.chunk(codewords, 1))
        ]
        llrs, vs, states = zip(*outputs, strict=True)
        return torch.cat(llrs, dim=1), torch.cat(vs, dim=1), states

    silence = metrics.new_zeros(len(metrics), codewords * n, call.message_width)
    start, longest = loop.Beliefs(metrics, silence, silence), max(used.tolist(), default=1)
    passes = loop.bicm_id(start, demap, decode, longest, call.feedback, lambda x: x)
    llrs = torch.stack([llr for llr, _ in passes], 1)
    shown = torch.arange(iterations, device=used.device).minimum(used.unsqueeze(-1) - 1)
    history = llrs.gather(1, shown.unsqueeze(-1).expand(-1, -1, llrs.shape[-1]))
    return history[:, -1], history if record == "history" else history[:, :0]


def kernels_for(backend: str, *inputs: object, has_gradient: bool = False) -> str | None:
    """The back end whose kernel can take these inputs, or None if torch must."""
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    chosen = backends.kernels_on(backend, tensors[0].device, tensors[0].real.dtype)
    needs_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return None if needs_gradient and not has_gradient else chosen


def _either(
    plain: Callable[_Arguments, _Result], kernel: Callable[..., _Result], has_gradient: bool = True
) -> Callable[Concatenate[str, _Arguments], _Result]:
    """A function of a back end and the arguments, which runs the kernel where it can."""

    def run(backend: str, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        chosen = kernels_for(backend, *args, has_gradient=has_gradient)
        return kernel(*args, chosen) if chosen else plain(*args, **kwargs)

    return run


def _paired(
    plain: Callable[_Arguments, _Result], pair: OperatorPair
) -> Callable[Concatenate[str, _Arguments], _Result]:
    """As `_either`, for operators that take their higher derivatives from the same algorithm."""
    give_gradient(pair, plain)
    return _either(plain, pair.forward)


def _folded_in_pieces(*terms: Tensor) -> Tensor:
    """`xor_classes` of `pair_table`, without ever holding a large table."""
    if torch.compiler.is_exporting():  # for any number of frames, and so of pieces
        return _tones_to_classes(*terms)
    order, entries = terms[0].shape[-1], 2**22 if terms[0].device.type == "cpu" else 2**25
    pieces = zip(*(x.reshape(-1, order).split(entries // order**2) for x in terms), strict=True)
    return torch.cat([_tones_to_classes(*piece) for piece in pieces]).view(terms[0].shape)


pair_table = _paired(likelihood.pair_table, likelihood_ops.tones_to_table)
rayleigh_table = _paired(constellation.rayleigh_table, likelihood_ops.rayleigh_table)
coherent_table = _paired(constellation.coherent_table, likelihood_ops.coherent_table)
xor_classes = _paired(fold_table, likelihood_ops.fold_table)  # bounds it too
somap = _paired(mapping.somap, soft_ops.somap)
bcjr = _paired(trellis.bcjr, soft_ops.bcjr)
turbo_decode = _paired(_turbo_decode, loop_ops.turbo_decode)
tracked_table = _either(tracking.tracked_table, likelihood_ops.track_gains, has_gradient=False)
added_tones = _either(waveforms.added_tones, chain_ops.add_tones, has_gradient=False)

phasors = _either(likelihood.phasors, likelihood_ops.phasors)
give_gradient(likelihood_ops.log_ring, likelihood.phasors)
give_gradient(likelihood_ops.log_two_rings, likelihood.phasors)
xor_classes_of_tones = _either(_folded_in_pieces, likelihood_ops.tones_to_classes.forward)
give_gradient(likelihood_ops.tones_to_classes, _tones_to_classes)

# The parts call these operators themselves.
give_gradient(soft_ops.turbo_step, _turbo_step)
give_gradient(ldpc_ops.step, _ldpc_step)
give_gradient(loop_ops.receive, _receive, kept=(3,))
for (_is_table, _), _pair in likelihood_ops.RAYLEIGH.items():
    give_gradient(_pair, functools.partial(_rayleigh, _is_table))


def flattened(seen: propagation.Chained) -> tuple[list[Any], list[int]]:
    """Its tensors and its integers, as the operators of chain_ops.py take them."""
    return [*seen.pieces, *seen[1:-2]], [seen.samples, seen.block]


def chain_step(backend: str, seen: propagation.Chained, *others: Tensor) -> tuple[Tensor, ...]:
    if chosen := kernels_for(backend, *flattened(seen)[0], *others):
        return chain_ops.step(*flattened(seen), *others, chosen)
    return propagation.chain_step(seen, *others)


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
