"""Gives the operators their gradients.

A first derivative comes from a backward kernel. For higher ones, autograd goes through the plain
algorithm, so this file also says what each operator computes.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from twrc_torch.algorithms import bcjr, constellation, likelihood, somap, sum_product, turbo
from twrc_torch.algorithms.bicm_id import (
    Beliefs,
    State,
    bicm_id,
    by_bit,
    by_symbol,
    through_decoder,
)
from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.algorithms.messages import bounded, saturate
from twrc_torch.kernels import ldpc_ops, likelihood_ops, loop_ops, soft_ops
from twrc_torch.kernels.registry import give_gradient

_Step = Callable[..., tuple[Tensor, Tensor, State]]


def fold_table(table: Tensor) -> Tensor:
    return somap.xor_classes(bounded(table))


def _tones_to_classes(*terms: Tensor) -> Tensor:
    return somap.xor_classes(likelihood.pair_table(*terms))


def _rayleigh(is_table: bool, y: Tensor, energy: Tensor, n0: float | Tensor) -> Tensor:
    power = likelihood.power_of(y) / n0
    terms = power, *likelihood.no_csi_densities(power, *(energy / n0).unbind())
    return likelihood.pair_table(*terms) if is_table else _tones_to_classes(*terms)


def _turbo_decoder(permutation: Tensor, max_log: bool) -> _Step:
    def step(channel: Tensor, state: Tensor | None, weights: Tensor | None = None) -> Any:
        orders = permutation, permutation.argsort()
        one_pass = functools.partial(bcjr.bcjr, max_log=max_log)
        return turbo.turbo_iteration(saturate(channel), state, orders, one_pass, weights)

    return step


def _turbo_step(
    z: Tensor,
    state: Tensor | None,
    weights: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    max_log: bool,
) -> tuple[Tensor, Tensor, State]:
    step, length = _turbo_decoder(permutation, max_log), 3 * len(permutation) + 12
    return through_decoder(step, z, state, weights, positions, length)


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


def _ldpc_decoder(graph: Tensor, sizes: list[int], k: int, min_sum: bool) -> _Step:
    def step(channel: Tensor, messages: Tensor | None, weights: Tensor | None = None) -> Any:
        llr = saturate(channel).squeeze(-1)
        sums, messages = _ldpc_step(llr, messages, weights, graph, sizes, k, min_sum)
        return *sum_product.outputs_of(llr, sums, graph[-k:].long()), messages

    return step


def _receive(
    metrics: Tensor,
    weights: Tensor | None,
    positions: Tensor,
    tables: list[Tensor],
    sizes: list[int],
    k: int,
    record: str,
    iterations: int,
    bits: int,
    joined: int,
    kernel: str,
    feedback: bool,
    early_stop: bool,
    used: Tensor,
) -> tuple[Tensor, Tensor]:
    """Every frame runs on, and its LLRs are taken from the iteration in which it stopped."""
    codewords, n = positions.shape
    if sizes:
        steps = [_ldpc_decoder(x, sizes, k, kernel.endswith("min_sum")) for x in tables]
    else:
        steps = [_turbo_decoder(x, kernel.endswith("max_log")) for x in tables]

    def demap(classes: Tensor, v: Tensor, state: State, at: int) -> tuple[Tensor, State]:
        z = somap.somap(classes, by_symbol(v, codewords, bits), LLR_LIMIT)
        return by_bit(z, codewords, n), state

    def decode(z: Tensor, states: Any, at: int) -> tuple[Tensor, Tensor, State]:
        row, length = None if weights is None else weights[at], sizes[0] if sizes else 3 * k + 12
        outputs = [
            through_decoder(steps[i], own, states and states[i], row, positions[i], length)
            for i, own in enumerate(z.chunk(codewords, 1))
        ]
        llrs, vs, states = zip(*outputs, strict=True)
        return torch.cat(llrs, dim=1), torch.cat(vs, dim=1), states

    silence = metrics.new_zeros(len(metrics), codewords * n, 2**joined - 1)
    start, longest = Beliefs(metrics, silence, silence), max(used.tolist(), default=1)
    llrs = torch.stack(
        [x for x, _ in bicm_id(start, demap, decode, longest, feedback, lambda x: x)], 1
    )
    shown = torch.arange(iterations, device=used.device).minimum(used.unsqueeze(-1) - 1)
    history = llrs.gather(1, shown.unsqueeze(-1).expand(-1, -1, llrs.shape[-1]))
    return history[:, -1], history if record == "history" else history[:, :0]


def register() -> None:
    """Once, as the package is imported."""
    of_likelihoods: list[tuple[likelihood_ops.Differentiable, Callable[..., Tensor]]] = [
        (likelihood_ops.tones_to_table, likelihood.pair_table),
        (likelihood_ops.tones_to_classes, _tones_to_classes),
        (likelihood_ops.fold_table, fold_table),
        (likelihood_ops.log_ring, likelihood.phasors),
        (likelihood_ops.log_two_rings, likelihood.phasors),
        (likelihood_ops.rayleigh_table, constellation.rayleigh_table),
        (likelihood_ops.coherent_table, constellation.coherent_table),
    ]
    for (is_table, _), ops in likelihood_ops.RAYLEIGH.items():
        of_likelihoods.append((ops, functools.partial(_rayleigh, is_table)))
    for ops, plain in of_likelihoods:
        give_gradient(ops.forward, ops.inputs, ops.backward, plain)
    give_gradient(soft_ops.somap, 2, soft_ops.somap_backward, somap.somap)
    give_gradient(soft_ops.bcjr, 2, soft_ops.bcjr_backward, bcjr.bcjr)
    give_gradient(soft_ops.turbo_step, 3, soft_ops.turbo_step_gradient, _turbo_step, True)
    give_gradient(ldpc_ops.step, 3, ldpc_ops.step_gradient, _ldpc_step, True)
    give_gradient(loop_ops.receive, 2, loop_ops.receive_gradient, _receive, True, kept=(3,))
