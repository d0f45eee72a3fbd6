"""The UMTS turbo code (3GPP TS 25.212): interleaver, encoder, rate matching and decoder."""

import functools
import math

import numpy as np
import torch
from torch import Tensor, nn

from twrc_torch import _checks
from twrc_torch._allowed import MAX_ITERATIONS, MAX_N, check_integer
from twrc_torch._torch_internals import HasDerivedBuffers, constant_when_compiled, follows_input
from twrc_torch.algorithms import turbo
from twrc_torch.algorithms.messages import saturate
from twrc_torch.kernels import backends, loop_ops, stand_ins
from twrc_torch.kernels.launch import for_sums

MIN_K, MAX_K = 40, 5114
_PRIMES = [p for p in range(7, 258) if all(p % d for d in range(2, math.isqrt(p) + 1))]


def umts_interleaver(k: int) -> Tensor:
    """The turbo code's internal interleaver, from 3GPP TS 25.212.

    Args:
        k: message bits, from 40 to 5114.

    Returns:
        A permutation [k]. The second encoder's input i is message bit `permutation[i]`.

    >>> from twrc_torch.functional import umts_interleaver
    >>> umts_interleaver(40)[:5].tolist()
    [39, 25, 17, 9, 1]
    """
    return torch.tensor(_permutation(check_integer("k", k, MIN_K, MAX_K)), dtype=torch.int64)


@constant_when_compiled
def _permutation(k: int) -> tuple[int, ...]:
    """Hides the cache from torch.compile, which would trace through it."""
    return _cached_permutation(k)


@functools.lru_cache(maxsize=16)
def _cached_permutation(k: int) -> tuple[int, ...]:
    rows, prime, columns = _matrix_size(k)
    powers = _primitive_root_powers(prime)
    steps = [1] + [q for q in _PRIMES if math.gcd(q, prime - 1) == 1][: rows - 1]

    within_row = np.zeros((rows, columns), dtype=np.int64)
    within_row[:, : prime - 1] = powers[np.outer(steps, np.arange(prime - 1)) % (prime - 1)]
    if columns == prime - 1:
        within_row -= 1
    if columns == prime + 1:
        within_row[:, prime] = prime
        if k == rows * columns:  # the last input row is always the first output row
            within_row[0, [0, prime]] = within_row[0, [prime, 0]]

    by_columns = (np.array(_row_order(k, rows))[:, None] * columns + within_row).T.ravel()
    return tuple(by_columns[by_columns < k].tolist())


def _matrix_size(k: int) -> tuple[int, int, int]:
    """The standard's number of rows R, its prime p, and its number of columns C."""
    if 481 <= k <= 530:
        return 10, 53, 53
    rows = 5 if k <= 159 else 10 if k <= 200 else 20
    prime = next(p for p in _PRIMES if k <= rows * (p + 1))
    return rows, prime, next(c for c in (prime - 1, prime, prime + 1) if k <= rows * c)


def _primitive_root_powers(prime: int) -> np.ndarray:
    """The powers 0 to p - 2 of the least primitive root, modulo the prime p."""
    candidates = ([pow(root, j, prime) for j in range(prime - 1)] for root in range(2, prime))
    return np.array(next(powers for powers in candidates if len(set(powers)) == prime - 1))


def _row_order(k: int, rows: int) -> list[int]:
    """The standard's permutation of the rows."""
    if rows < 20:
        return list(reversed(range(rows)))
    start = [19, 9, 14, 4, 0, 2, 5, 7, 12, 18]
    if 2281 <= k <= 2480 or 3161 <= k <= 3210:
        return [*start, 16, 13, 17, 15, 3, 1, 6, 11, 8, 10]
    return [*start, 10, 8, 13, 17, 3, 1, 16, 6, 15, 11]


class TurboEncoder(HasDerivedBuffers):
    """The UMTS turbo encoder as a module. It maps bits [..., k] to codewords [..., 3k+12].

    `functional.turbo_encode` has the code's polynomials and the order of its bits.

    Args:
        k: message bits, from 40 to 5114.

    >>> import torch
    >>> from twrc_torch import TurboEncoder
    >>> TurboEncoder(40)(torch.ones(2, 40)).shape
    torch.Size([2, 132])
    """

    permutation: Tensor

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = check_integer("k", k, MIN_K, MAX_K)
        self.length = 3 * self.k + 12
        self.register_derived_buffers()

    def derived_buffers(self) -> dict[str, Tensor]:
        return {"permutation": umts_interleaver(self.k)}

    @follows_input
    def forward(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to codewords [..., 3k+12] of the same dtype."""
        _checks.check_length("bits", bits, self.k)
        return _encode(bits, self.permutation)


def turbo_encode(bits: Tensor) -> Tensor:
    """Encodes with the UMTS turbo code (3GPP TS 25.212).

    One recursive encoder gets the message, and another gets it interleaved. The parity of each is::

        message · (1 + D + D³) / (1 + D² + D³)

    Args:
        bits: zeros and ones [..., k], with k from 40 to 5114.

    Returns:
        Codewords [..., 3k+12] of the same dtype. Each message bit is followed by its two parity
        bits. Then come six tail bits for each encoder.

    >>> import torch
    >>> from twrc_torch.functional import turbo_encode
    >>> turbo_encode(torch.ones(40, dtype=torch.int64))[:9].tolist()
    [1, 1, 1, 1, 0, 0, 1, 1, 1]
    """
    _checks.check_tensor("bits", bits)
    return _encode(bits, umts_interleaver(bits.shape[-1]).to(bits.device))


def _encode(bits: Tensor, permutation: Tensor) -> Tensor:
    _checks.check_indices("bits", bits, 2)
    message = bits.to(torch.uint8)
    first_parity, first_tail = _constituent(message)
    second_parity, second_tail = _constituent(message.index_select(-1, permutation))
    body = torch.stack([message, first_parity, second_parity], dim=-1).flatten(-2)
    return torch.cat([body, first_tail, second_tail], dim=-1).to(bits.dtype)


def _constituent(message: Tensor) -> tuple[Tensor, Tensor]:
    """Encodes with one recursive code. Returns the parity bits [..., k] and the tail [..., 6]."""
    k = message.shape[-1]
    # 1 / (1 + D² + D³) = (1 + D² + D³ + D⁴) / (1 + D⁷), and that denominator is a running sum.
    by_period = nn.functional.pad(message, (0, -k % 7)).unflatten(-1, (-1, 7))
    summed = by_period.cumsum(-2, dtype=torch.uint8).flatten(-2).narrow(-1, 0, k) & 1
    register = nn.functional.pad(_filter(summed, (2, 3, 4)), (0, 3))  # termination feeds in zeros
    parity = _filter(register, (1, 3))
    tail = [_filter(register, (2, 3)).narrow(-1, k, 3), parity.narrow(-1, k, 3)]
    return parity.narrow(-1, 0, k), torch.stack(tail, dim=-1).flatten(-2)


def _filter(bits: Tensor, delays: tuple[int, ...]) -> Tensor:
    """Multiplies by 1 + the sum of D^delay, modulo 2."""
    out = bits
    for delay in delays:
        out = out ^ nn.functional.pad(bits, (delay, -delay))
    return out


def rate_matching_positions(k: int, n: int) -> Tensor:
    """Which bits of a turbo codeword UMTS sends, to puncture or repeat it to n bits.

    Args:
        k: message bits, from 40 to 5114.
        n: bits to send, from k+4 to 100,000.

    Returns:
        Their positions [n] in the codeword [3k+12], in order. A repeated bit is listed again.

    >>> from twrc_torch.functional import rate_matching_positions
    >>> rate_matching_positions(1229, 2048)[:6].tolist()
    [0, 2, 3, 4, 6, 9]
    """
    check_integer("k", k, MIN_K, MAX_K)
    check_integer(f"n (for k={k})", n, k + 4, MAX_N)
    length = 3 * k + 12
    surplus = n - length
    if surplus >= 0:
        copies = 1 + _events(length, start=1, fall=2 * surplus, rise=2 * length)
    else:
        size = k + 4
        second = _events(size, start=size, fall=2 * -(surplus // 2), rise=2 * size)
        third = _events(size, start=size, fall=-surplus // 2, rise=size)
        copies = 1 - torch.stack([torch.zeros_like(second), second, third], dim=-1).flatten()
    return torch.repeat_interleave(copies)


def _events(size: int, start: int, fall: int, rise: int) -> Tensor:
    """How often, at each bit, the standard's counter must rise to be positive again."""
    rises_so_far = (torch.arange(size + 1) * fall - start) // rise + 1
    return rises_so_far.diff()


class TurboDecoder(HasDerivedBuffers):
    """The log-MAP decoder of the UMTS turbo code. LLRs are log P(1)/P(0).

    Called, it maps channel LLRs [..., 3k+12] to a posteriori LLRs [..., k], as
    `functional.turbo_decode` does. A receiver drives it one iteration at a time, through `step`.

    Args:
        k: message bits, from 40 to 5114.
        iterations: for a call. A receiver has its own number.
        max_log: use max in place of max*.
        constituent: a module or function that takes the place of BCJR in both halves of an
            iteration. It maps the LLRs of the inputs and of the parity bits, each
            [frames, k+3, 1], to the extrinsic LLRs of both. The joint decoder has 3 for the 1.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import TurboDecoder, TurboEncoder
    >>> bits = torch.arange(40) % 2
    >>> llr = 2.0 * TurboEncoder(40)(bits) - 1
    >>> bool(((TurboDecoder(40)(llr) > 0) == bits).all())
    True
    """

    permutation: Tensor
    inverse: Tensor

    def __init__(
        self,
        k: int,
        iterations: int = 10,
        *,
        max_log: bool = False,
        constituent: turbo.BCJR | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.k = check_integer("k", k, MIN_K, MAX_K)
        self.register_derived_buffers()
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.max_log, self.backend = max_log, backends.check_backend(backend)
        if constituent is not None:
            _checks.check_call("constituent", constituent, "systematic", "parity")
            if max_log:
                raise ValueError("max_log would have no effect beside a constituent; leave it out")
            self.constituent = constituent

    def derived_buffers(self) -> dict[str, Tensor]:
        permutation = umts_interleaver(self.k)
        return {"permutation": permutation, "inverse": permutation.argsort()}

    @follows_input
    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., 3k+12] to a posteriori LLRs [..., k]."""
        _checks.check_length("llr", llr, 3 * self.k + 12)
        frames = _checks.as_llrs("llr", llr).reshape(-1, llr.shape[-1])
        arguments = frames, self.permutation, self.iterations
        if hasattr(self, "constituent"):
            posterior = turbo.turbo_decode(*arguments, self._bcjr)
        else:
            posterior = stand_ins.turbo_decode(self.backend, *arguments, self.max_log)
        return posterior.reshape(*llr.shape[:-1], self.k)

    def _bcjr(self, systematic: Tensor, parity: Tensor) -> tuple[Tensor, Tensor]:
        """Runs one constituent decoder. The outputs of a user's own are checked."""
        if not hasattr(self, "constituent"):
            return stand_ins.bcjr(self.backend, systematic, parity, self.max_log)
        outputs = self.constituent(systematic, parity)
        owner = f"the constituent {_checks.name_of(self.constituent)}"
        if not isinstance(outputs, tuple | list) or len(outputs) != 2:
            raise ValueError(f"{owner} must return two extrinsics, got {_checks.name_of(outputs)}")
        what = f"an extrinsic of {owner}"
        for x in outputs:
            _checks.check_output(what, x, parity.shape, parity.device)
        first, second = (_checks.as_llrs(what, x).to(parity) for x in outputs)
        return first, second

    @follows_input
    def step(
        self, channel: Tensor, state: Tensor | None, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One iteration: (posterior [frames, k, width], extrinsic like `channel`, new state).

        `channel` is [frames, 3k+12, width]: LLRs if the width is 1, and log P(b1, b2) / P(0, 0)
        for (0, 1), (1, 0), (1, 1) if it is 3. `state` is None at first. `weights` holds the
        scale of each constituent decoder's extrinsics, and their damping.
        """
        orders = self.permutation, self.inverse
        return turbo.turbo_iteration(saturate(channel), state, orders, self._bcjr, weights)

    def kernel_twin(self) -> loop_ops.Twin | None:
        """What a kernel needs to stand in for this decoder; None if any of it is the user's."""
        if type(self) is not TurboDecoder or "step" in vars(self) or hasattr(self, "constituent"):
            return None
        return loop_ops.Twin(for_sums("turbo", self.max_log), self.permutation, [], self.backend)


def turbo_decode(
    llr: Tensor, iterations: int, backend: str = "auto", *, max_log: bool = False
) -> Tensor:
    """Decodes the UMTS turbo code. LLRs are log P(1)/P(0).

    With the message bits' LLRs x, the parities' w1 and w2, and the interleaver π, an iteration is::

        e1 = BCJR(x + e2, w1),   e2 = π⁻¹ BCJR(π (x + e1), w2)

    Args:
        llr: the channel's LLRs [..., 3k+12], in the order of `turbo_encode`. A punctured bit has 0.
        iterations: how many.
        backend: "auto", "torch", "cpu" or "gpu".
        max_log: use max in place of max*.

    Returns:
        The a posteriori LLRs x + e1 + e2, [..., k]. Messages saturate at ±30, so these lie in ±60.

    >>> import torch
    >>> from twrc_torch.functional import turbo_decode
    >>> bool((turbo_decode(torch.full((132,), -1.0), iterations=2) < 0).all())
    True
    """
    llr = _checks.as_llrs("llr", llr)
    k, rest = divmod(llr.shape[-1] - 12, 3)
    if rest or not MIN_K <= k <= MAX_K:
        raise ValueError(
            f"llr must have shape [..., 3k+12] with k from {MIN_K} to {MAX_K}, "
            f"got {list(llr.shape)}" + ("" if rest else f", which is k={k}")
        )
    check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    frames, permutation = llr.reshape(-1, llr.shape[-1]), umts_interleaver(k).to(llr.device)
    posterior = stand_ins.turbo_decode(backend, frames, permutation, iterations, max_log)
    return posterior.reshape(*llr.shape[:-1], k)


def bcjr(
    systematic: Tensor, parity: Tensor, backend: str = "auto", *, max_log: bool = False
) -> tuple[Tensor, Tensor]:
    """Decodes one terminated constituent code of the UMTS turbo code, by the BCJR algorithm.

    With forward metrics α, backward metrics β and the parity's LLR w, an input u gets::

        max* over branches with u = 1 of [α + p w + β]  -  the same over branches with u = 0

    The kernels saturate inputs and outputs at ±30, and are exact for inputs within ±27. Larger
    ones that contradict the code can underflow there. The torch back end has neither limit.

    Args:
        systematic: LLRs log P(1)/P(0) of the inputs [..., k+3], with the three tail steps. Add any
            a priori LLRs to them.
        parity: LLRs of the parity bits [..., k+3].
        backend: "auto", "torch", "cpu" or "gpu".
        max_log: use max in place of max*.

    Returns:
        The extrinsic LLRs of the inputs and of the parity bits, each [..., k+3].

    >>> import torch
    >>> from twrc_torch.functional import bcjr
    >>> zeros = torch.full((8,), -2.0)  # the all-zero codeword, of which bit 2 was not heard
    >>> bool(bcjr(zeros.index_fill(0, torch.tensor(2), 0), zeros)[0][2] < -5)
    True
    """
    systematic = _checks.as_llrs("systematic", systematic)
    parity = _checks.as_llrs("parity", parity)
    if systematic.shape != parity.shape or systematic.shape[-1] < 4:
        raise ValueError(
            "systematic and parity must both have shape [..., k+3] with k ≥ 1, "
            f"got {list(systematic.shape)} and {list(parity.shape)}"
        )
    dtype = torch.promote_types(systematic.dtype, parity.dtype)
    inputs = [x.to(dtype).reshape(-1, x.shape[-1], 1) for x in (systematic, parity)]
    plain = backends.resolve(backend, parity.device, dtype) == "torch"
    limit = (lambda x: x) if plain else saturate
    first, second = stand_ins.bcjr(backend, limit(inputs[0]), limit(inputs[1]), max_log)
    return limit(first).reshape(parity.shape), limit(second).reshape(parity.shape)
