"""The trellis steps for Triton, twin of csrc/trellis.hpp: one frame to a thread.

Each tensor here holds one number for every frame of a block. States, values and labels are tuples
of such tensors, unrolled when compiling, so that they live in registers. V is the number of values
of a message: 2 for a bit, 4 for a pair. Memory is [step, item, frame], so that reads coalesce.
"""
# mypy: ignore-errors

import triton
import triton.language as tl

from twrc_torch.kernels.limits import KERNEL_OUTPUT_LIMIT, LLR_LIMIT

INPUT_LIMIT = tl.constexpr(LLR_LIMIT)
OUTPUT_LIMIT = tl.constexpr(KERNEL_OUTPUT_LIMIT)
TINY = tl.constexpr(2e-38)
STATE_SUM = tl.constexpr(2.0**58)  # branch weights are at most 1, so its square cannot overflow


@triton.jit
def load_items(base: tl.tensor, step: tl.tensor, frames: tl.tensor, N: tl.constexpr) -> tl.tuple:
    items = ()
    for i in tl.static_range(N):
        items = items + (tl.load(base + (step * N + i) * frames),)
    return items


@triton.jit
def store_items(
    base: tl.tensor, step: tl.tensor, frames: tl.tensor, items: tl.tuple, N: tl.constexpr
) -> None:
    for i in tl.static_range(N):
        tl.store(base + (step * N + i) * frames, items[i])


@triton.jit
def total(terms: tl.tuple, N: tl.constexpr, MAX_LOG: tl.constexpr) -> tl.tensor:
    result = terms[0]
    for i in tl.static_range(1, N):
        result = tl.maximum(result, terms[i]) if MAX_LOG else result + terms[i]
    return result


@triton.jit
def load_message(base: tl.tensor, step: tl.tensor, frames: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """LLRs to weights, the largest of them 1."""
    llrs = load_items(base, step, frames, V - 1)
    top = tl.maximum(total(llrs, V - 1, True), 0.0)
    weights = (tl.exp(tl.maximum(-top, -INPUT_LIMIT)),)
    for v in tl.static_range(V - 1):
        weights = weights + (tl.exp(tl.maximum(llrs[v] - top, -INPUT_LIMIT)),)
    return weights


@triton.jit
def store_message(
    base: tl.tensor, step: tl.tensor, frames: tl.tensor, weights: tl.tuple, V: tl.constexpr
) -> None:
    top = total(weights, V, True) + TINY
    logs = ()
    for v in tl.static_range(V):
        logs = logs + (tl.maximum(tl.log((weights[v] + TINY) / top + TINY), -OUTPUT_LIMIT),)
    for v in tl.static_range(1, V):
        tl.store(base + (step * (V - 1) + v - 1) * frames, logs[v] - logs[0])


@triton.jit
def constants(like: tl.tensor, first: tl.constexpr, N: tl.constexpr) -> tl.tuple:
    """`first`, then zeros."""
    items = (tl.full(like.shape, first, tl.float32),)
    for _ in tl.static_range(N - 1):
        items = items + (tl.full(like.shape, 0.0, tl.float32),)
    return items


@triton.jit
def branch_weights(systematic: tl.tuple, parity: tl.tuple, V: tl.constexpr) -> tl.tuple:
    """Indexed by the label, input * V + parity."""
    weights = ()
    for label in tl.static_range(V * V):
        weights = weights + (systematic[label // V] * parity[label % V],)
    return weights


@triton.jit
def branches_into(
    states: tl.tuple, gamma: tl.tuple, s: tl.constexpr, FORWARD: tl.constexpr, V: tl.constexpr
) -> tl.tuple:
    """For each input value, the path that the recursion brings to state s.

    A state is three cells of V values, newest first; see `_trellis` in coding/bcjr.py.
    """
    terms = ()
    for u in tl.static_range(V):
        if FORWARD:
            terms = terms + (
                states[s % (V * V) * V + (u ^ s // (V * V) ^ s % V)]
                * gamma[u * V + (u ^ s // V % V ^ s % V)],
            )
        else:
            terms = terms + (
                states[(u ^ s // V % V ^ s % V) * V * V + s // V]
                * gamma[u * V + (u ^ s // (V * V) ^ s // V % V)],
            )
    return terms


@triton.jit
def advance(
    states: tl.tuple, gamma: tl.tuple, FORWARD: tl.constexpr, V: tl.constexpr, MAX_LOG: tl.constexpr
) -> tl.tuple:
    raw = ()
    for s in tl.static_range(V * V * V):
        raw = raw + (total(branches_into(states, gamma, s, FORWARD, V), V, MAX_LOG),)
    scale = STATE_SUM / total(raw, V * V * V, False)
    rescaled = ()
    for s in tl.static_range(V * V * V):
        rescaled = rescaled + (raw[s] * scale,)
    return rescaled


@triton.jit
def paths_with_label(
    alpha: tl.tuple, beta: tl.tuple, u: tl.constexpr, p: tl.constexpr, V: tl.constexpr
) -> tl.tuple:
    """Indexed by the two oldest cells of the state that the branch leaves."""
    terms = ()
    for i in tl.static_range(V * V):
        terms = terms + (
            alpha[(u ^ p ^ i // V) * V * V + i]
            * beta[((u ^ i // V ^ i % V) * V + (u ^ p ^ i // V)) * V + i // V],
        )
    return terms


@triton.jit
def label_weights(
    alpha: tl.tuple, beta: tl.tuple, V: tl.constexpr, MAX_LOG: tl.constexpr
) -> tl.tuple:
    sums = ()
    for label in tl.static_range(V * V):
        paths = paths_with_label(alpha, beta, label // V, label % V, V)
        sums = sums + (total(paths, V * V, MAX_LOG),)
    return sums


@triton.jit
def extrinsic_terms(
    sums: tl.tuple, other: tl.tuple, value: tl.constexpr, OF_INPUT: tl.constexpr, V: tl.constexpr
) -> tl.tuple:
    """The labels with this input (or parity) value, weighted by the other message."""
    terms = ()
    for v in tl.static_range(V):
        terms = terms + (sums[value * V + v if OF_INPUT else v * V + value] * other[v],)
    return terms


@triton.jit
def store_alphas(
    systematic: tl.tensor,
    parity: tl.tensor,
    alphas: tl.tensor,
    steps: tl.tensor,
    frames: tl.tensor,
    V: tl.constexpr,
    MAX_LOG: tl.constexpr,
) -> None:
    alpha = constants(alphas, STATE_SUM, V * V * V)
    t = steps * 0
    while t < steps:  # `range` fails in the interpreter of Triton 3.5 with NumPy 2.4
        store_items(alphas, t, frames, alpha, V * V * V)
        inputs = load_message(systematic, t, frames, V)
        gamma = branch_weights(inputs, load_message(parity, t, frames, V), V)
        alpha = advance(alpha, gamma, True, V, MAX_LOG)
        t += 1


@triton.jit(do_not_specialize=["steps", "frames"])
def bcjr_kernel(
    systematic: tl.tensor,
    parity: tl.tensor,
    systematic_out: tl.tensor,
    parity_out: tl.tensor,
    alphas: tl.tensor,
    steps: tl.int32,
    frames: tl.int64,
    V: tl.constexpr,
    MAX_LOG: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    frame = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    store_alphas(systematic + frame, parity + frame, alphas + frame, steps, frames, V, MAX_LOG)
    beta = constants(frame, STATE_SUM, V * V * V)
    t = steps
    while t > 0:
        t -= 1
        inputs = load_message(systematic + frame, t, frames, V)
        parities = load_message(parity + frame, t, frames, V)
        sums = label_weights(load_items(alphas + frame, t, frames, V * V * V), beta, V, MAX_LOG)
        by_input, by_parity = (), ()
        for v in tl.static_range(V):
            by_input = by_input + (total(extrinsic_terms(sums, parities, v, True, V), V, MAX_LOG),)
            by_parity = by_parity + (total(extrinsic_terms(sums, inputs, v, False, V), V, MAX_LOG),)
        store_message(systematic_out + frame, t, frames, by_input, V)
        store_message(parity_out + frame, t, frames, by_parity, V)
        beta = advance(beta, branch_weights(inputs, parities, V), False, V, MAX_LOG)
