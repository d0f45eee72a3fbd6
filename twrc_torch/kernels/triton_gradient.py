"""The gradient of the 8-state BCJR pass for Triton; csrc/bcjr_backward.cpp has the derivation."""
# mypy: ignore-errors

import triton
import triton.language as tl

from twrc_torch.kernels.triton_trellis import (
    STATE_SUM,
    TINY,
    advance,
    branch_weights,
    branches_into,
    constants,
    extrinsic_terms,
    label_weights,
    load_items,
    load_message,
    paths_with_label,
    store_alphas,
    store_items,
    total,
)


@triton.jit
def share_out(
    terms: tl.tuple, amount: tl.tensor, N: tl.constexpr, MAX_LOG: tl.constexpr
) -> tl.tuple:
    """Each term's share of `amount`. In max-log the largest terms take it all."""
    top = total(terms, N, True)
    weights = ()
    for i in tl.static_range(N):
        weights = weights + (tl.where(terms[i] == top, 1.0, 0.0) if MAX_LOG else terms[i],)
    inverse = 1.0 / (total(weights, N, False) + TINY)
    shares = ()
    for i in tl.static_range(N):
        shares = shares + (amount * (weights[i] * inverse),)
    return shares


@triton.jit
def added(items: tl.tuple, index: tl.constexpr, amount: tl.tensor, N: tl.constexpr) -> tl.tuple:
    result = ()
    for i in tl.static_range(N):
        result = result + (items[i] + amount if i == index else items[i],)
    return result


@triton.jit
def flow(
    alpha: tl.tuple,
    beta: tl.tuple,
    gamma: tl.tuple,
    seeds: tl.tuple,
    adjoint: tl.tuple,
    ALPHA: tl.constexpr,
    MAX_LOG: tl.constexpr,
) -> tl.tuple:
    """Moves the gradient of log alpha or log beta one step; also what each label is credited."""
    moved, credit = constants(seeds[0], 0.0, 8), constants(seeds[0], 0.0, 4)
    for s in tl.static_range(8):
        terms = branches_into(alpha if ALPHA else beta, gamma, s, ALPHA, 2)
        shares = share_out(terms, adjoint[s], 2, MAX_LOG)
        for u in tl.static_range(2):
            if ALPHA:
                moved = added(moved, s % 4 * 2 + (u ^ s // 4 ^ s % 2), shares[u], 8)
                credit = added(credit, u * 2 + (u ^ s // 2 % 2 ^ s % 2), shares[u], 4)
            else:
                moved = added(moved, (u ^ s // 2 % 2 ^ s % 2) * 4 + s // 2, shares[u], 8)
                credit = added(credit, u * 2 + (u ^ s // 4 ^ s // 2 % 2), shares[u], 4)
    for u in tl.static_range(2):
        for p in tl.static_range(2):
            paths = share_out(paths_with_label(alpha, beta, u, p, 2), seeds[u * 2 + p], 4, MAX_LOG)
            for i in tl.static_range(4):
                if ALPHA:
                    moved = added(moved, (u ^ p ^ i // 2) * 4 + i, paths[i], 8)
                else:
                    moved = added(
                        moved, (u ^ i // 2 ^ i % 2) * 4 + (u ^ p ^ i // 2) * 2 + i // 2, paths[i], 8
                    )
    return moved, credit


@triton.jit(do_not_specialize=["steps", "frames"])
def bcjr_backward_kernel(
    systematic: tl.tensor,
    parity: tl.tensor,
    of_systematic: tl.tensor,
    of_parity: tl.tensor,
    systematic_out: tl.tensor,
    parity_out: tl.tensor,
    alphas: tl.tensor,
    betas: tl.tensor,
    all_seeds: tl.tensor,
    steps: tl.int32,
    frames: tl.int64,
    MAX_LOG: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    frame = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    store_alphas(systematic + frame, parity + frame, alphas + frame, steps, frames, 2, MAX_LOG)

    beta, adjoint = constants(frame, STATE_SUM, 8), constants(frame, 0.0, 8)
    t = steps
    while t > 0:
        t -= 1
        here = t * frames + frame
        inputs = load_message(systematic + frame, t, frames, 2)
        parities = load_message(parity + frame, t, frames, 2)
        gamma = branch_weights(inputs, parities, 2)
        alpha = load_items(alphas + frame, t, frames, 8)
        sums = label_weights(alpha, beta, 2, MAX_LOG)
        wanted_x, wanted_z = tl.load(of_systematic + here), tl.load(of_parity + here)
        x0 = share_out(extrinsic_terms(sums, parities, 0, True, 2), -wanted_x, 2, MAX_LOG)
        x1 = share_out(extrinsic_terms(sums, parities, 1, True, 2), wanted_x, 2, MAX_LOG)
        z0 = share_out(extrinsic_terms(sums, inputs, 0, False, 2), -wanted_z, 2, MAX_LOG)
        z1 = share_out(extrinsic_terms(sums, inputs, 1, False, 2), wanted_z, 2, MAX_LOG)
        seeds = (x0[0] + z0[0], x0[1] + z1[0], x1[0] + z0[1], x1[1] + z1[1])
        store_items(all_seeds + frame, t, frames, seeds, 4)
        store_items(betas + frame, t, frames, beta, 8)
        adjoint, credit = flow(alpha, beta, gamma, seeds, adjoint, True, MAX_LOG)
        tl.store(systematic_out + here, credit[2] + credit[3] + z0[1] + z1[1])
        tl.store(parity_out + here, credit[1] + credit[3] + x0[1] + x1[1])
        beta = advance(beta, gamma, False, 2, MAX_LOG)

    adjoint = constants(frame, 0.0, 8)
    step = steps * 0
    while step < steps:
        at = step * frames + frame
        adjoint, later = flow(
            load_items(alphas + frame, step, frames, 8),
            load_items(betas + frame, step, frames, 8),
            branch_weights(
                load_message(systematic + frame, step, frames, 2),
                load_message(parity + frame, step, frames, 2),
                2,
            ),
            load_items(all_seeds + frame, step, frames, 4),
            adjoint,
            False,
            MAX_LOG,
        )
        tl.store(systematic_out + at, tl.load(systematic_out + at) + later[2] + later[3])
        tl.store(parity_out + at, tl.load(parity_out + at) + later[1] + later[3])
        step += 1
