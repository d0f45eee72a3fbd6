"""BICM-ID, bit-interleaved coded modulation with iterative decoding: the paper's Section II-C.

                          ┌───────┐  z   ┌─────┐  z'  ┌─────────┐
    log p(y | q1, q2) ──▶ │ SOMAP │ ───▶ │ Π⁻¹ │ ───▶ │ decoder │ ──▶ LLRs of u1 xor u2
                          └───────┘      └─────┘      └─────────┘
                              ▲      v   ┌─────┐  v'       │
                              └───────── │  Π  │ ◀─────────┘
                                         └─────┘

The SOMAP (soft mapper) and the decoder hand each other only extrinsic LLRs, z and v. Without the
feedback v this is plain BICM. Each of z and v is [frames, n, 1], in the order of transmission.
"""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from twrc_torch.algorithms.limits import CERTAIN
from twrc_torch.algorithms.messages import saturate, xor_llr

Likelihoods = TypeVar("Likelihoods")
State = object  # whatever a block carries from one iteration to the next; None at first


class Beliefs(NamedTuple, Generic[Likelihoods]):
    """All that the loop holds between two iterations."""

    likelihoods: Likelihoods
    z: Tensor
    v: Tensor
    somap_state: State = None
    decoder_state: State = None


def bicm_id(
    now: Beliefs[Likelihoods],
    somap: Callable[[Likelihoods, Tensor, State, int], tuple[Tensor, State]],
    decoder: Callable[[Tensor, State, int], tuple[Tensor, Tensor, State]],
    iterations: int,
    feedback: bool,
    unfinished: Callable[[Beliefs[Likelihoods]], Beliefs[Likelihoods] | None],
) -> Iterator[tuple[Tensor, Beliefs[Likelihoods]]]:
    """Yields the message's LLRs and the beliefs after each iteration. `now` starts with v = 0.

    `decoder` includes Π⁻¹ and Π, as in `through_decoder`. `unfinished` gives the beliefs of the
    frames that need another iteration, or None if none does.
    """
    for iteration in range(iterations):
        likelihoods, z, v, somap_state, decoder_state = now
        if feedback or iteration == 0:
            z, somap_state = somap(likelihoods, v, somap_state, iteration)
        llr, v, decoder_state = decoder(z, decoder_state, iteration)
        now = Beliefs(likelihoods, z, v, somap_state, decoder_state)
        yield llr, now

        if iteration + 1 == iterations or (rest := unfinished(now)) is None:
            return
        now = rest


def through_decoder(
    step: Callable[..., tuple[Tensor, Tensor, State]],
    z: Tensor,
    state: State,
    weights: Tensor | None,
    positions: Tensor,
    length: int,
) -> tuple[Tensor, Tensor, State]:
    """Π⁻¹, one iteration of the decoder, and Π. Returns the LLRs [frames, k], v, and the state.

    `positions` is Π together with puncturing and repetition: for each transmitted bit, its place in
    the codeword of `length` bits. `weights` are trained scales: for z, for the decoder, and for v.
    """
    inner = {} if weights is None else {"weights": weights[1:-1]}
    z = z if weights is None else weights[0] * z
    place = positions.view(1, -1, 1).expand_as(z)

    # A punctured bit keeps the LLR 0, and the copies of a repeated bit add up.
    deinterleaved = z.new_zeros(z.shape[0], length, z.shape[-1]).scatter_add(1, place, z)
    posterior, extrinsic, state = step(deinterleaved, state, **inner)
    # A repeated bit also learns from its other copies. For any other bit the bracket is zero.
    v = extrinsic.gather(1, place) + (deinterleaved.gather(1, place) - z)

    return xor_llr(posterior), saturate(v if weights is None else weights[-1] * v), state


def by_symbol(v: Tensor, codewords: int, mu: int) -> Tensor:
    """[frames, codewords · n, 1] as the SOMAP takes it: [frames, symbols, codewords · mu, 1].

    There are two codewords only if each terminal's is decoded separately. The zeros that fill the
    last symbol are known for certain.
    """
    v = v.unflatten(1, (codewords, -1))
    if padding := -v.shape[2] % mu:
        v = torch.nn.functional.pad(v, (0, 0, 0, padding), value=-CERTAIN)
    return v.unflatten(2, (-1, mu)).transpose(1, 2).flatten(2, 3)


def by_bit(z: Tensor, codewords: int, n: int) -> Tensor:
    """The inverse of `by_symbol`."""
    z = z.unflatten(2, (codewords, -1)).transpose(1, 2).flatten(2, 3)
    return (z if z.shape[2] == n else z.narrow(2, 0, n)).flatten(1, 2)
