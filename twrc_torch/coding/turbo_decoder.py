"""The turbo decoder, and the BCJR algorithm as a public function."""

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_ITERATIONS, check_integer
from twrc_torch._checks import as_llrs, check_call, check_length, check_output, name_of
from twrc_torch._torch_internals import HasDerivedBuffers, follows_input
from twrc_torch.algorithms import turbo
from twrc_torch.algorithms.messages import saturate
from twrc_torch.algorithms.turbo import BCJR
from twrc_torch.coding.turbo_encoder import MAX_K, MIN_K, umts_interleaver
from twrc_torch.kernels import backends, loop_ops, stand_ins
from twrc_torch.kernels.launch import for_sums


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
        constituent: BCJR | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.k = check_integer("k", k, MIN_K, MAX_K)
        self.register_derived_buffers()
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.max_log, self.backend = max_log, backends.check_backend(backend)
        if constituent is not None:
            check_call("constituent", constituent, "systematic", "parity")
            if max_log:
                raise ValueError("max_log would have no effect beside a constituent; leave it out")
            self.constituent = constituent

    def derived_buffers(self) -> dict[str, Tensor]:
        permutation = umts_interleaver(self.k)
        return {"permutation": permutation, "inverse": permutation.argsort()}

    @follows_input
    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., 3k+12] to a posteriori LLRs [..., k]."""
        check_length("llr", llr, 3 * self.k + 12)
        llr = as_llrs("llr", llr)
        if not hasattr(self, "constituent"):
            return _decode(llr, self.permutation, self.iterations, self.max_log, self.backend)
        frames = llr.reshape(-1, llr.shape[-1])
        posterior = turbo.turbo_decode(frames, self.permutation, self.iterations, self._bcjr)
        return posterior.reshape(*llr.shape[:-1], self.k)

    def _bcjr(self, systematic: Tensor, parity: Tensor) -> tuple[Tensor, Tensor]:
        if not hasattr(self, "constituent"):
            return stand_ins.bcjr(self.backend, systematic, parity, self.max_log)
        outputs, owner = self.constituent(systematic, parity), name_of(self.constituent)
        if not isinstance(outputs, tuple | list) or len(outputs) != 2:
            raise ValueError(
                f"the constituent {owner} must return two extrinsics, got {name_of(outputs)}"
            )
        what = f"an extrinsic of the constituent {owner}"
        for x in outputs:
            check_output(what, x, parity.shape, parity.device)
        return as_llrs(what, outputs[0]).to(parity), as_llrs(what, outputs[1]).to(parity)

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
    llr = as_llrs("llr", llr)
    k, rest = divmod(llr.shape[-1] - 12, 3)
    if rest or not MIN_K <= k <= MAX_K:
        raise ValueError(
            f"llr must have shape [..., 3k+12] with k from {MIN_K} to {MAX_K}, "
            f"got {list(llr.shape)}" + ("" if rest else f", which is k={k}")
        )
    check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    return _decode(llr, umts_interleaver(k).to(llr.device), iterations, max_log, backend)


def _decode(
    llr: Tensor, permutation: Tensor, iterations: int, max_log: bool, backend: str
) -> Tensor:
    frames = llr.reshape(-1, llr.shape[-1])
    posterior = stand_ins.turbo_decode(backend, frames, permutation, iterations, max_log)
    return posterior.reshape(*llr.shape[:-1], len(permutation))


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
    systematic, parity = as_llrs("systematic", systematic), as_llrs("parity", parity)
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
