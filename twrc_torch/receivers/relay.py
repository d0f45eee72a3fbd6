"""The relay's receiver: from matched-filter outputs to the XOR of the two messages."""

from torch import Tensor, nn

from twrc_torch._checks import check_choice, check_tensor
from twrc_torch.demodulation.likelihoods import analytic_likelihood
from twrc_torch.demodulation.somap import as_table, pair_classes, xor_classes
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.receivers.loop import Decoded, IterativeLoop
from twrc_torch.receivers.weights import IterationWeights

DECODERS = ("xor", "joint")
MAX_JOINT_ORDER = 32


class Receiver(nn.Module):
    """Turns observations into symbol metrics, and runs the loop on them."""

    loop: IterativeLoop

    def __init__(self, transmitter: Transmitter) -> None:
        super().__init__()
        self.frame_shape = (transmitter.symbols, transmitter.order)

    def evidence(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Tensor:
        raise NotImplementedError

    def forward(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None, *, history: bool = False
    ) -> Decoded:
        """Decodes complex y [..., symbols, M]; with `history`, keeps every iteration's LLRs.

        `n0` is a number or broadcasts to [..., symbols]. `gains` is needed only with CSI.
        """
        check_tensor("y", y)
        if y.shape[-2:] != self.frame_shape:
            symbols, order = self.frame_shape
            raise ValueError(f"y must have shape [..., {symbols}, {order}], got {list(y.shape)}")
        metrics = self.evidence(y, n0, gains)
        llr, used, converged, past = self.loop(metrics.reshape(-1, *metrics.shape[-2:]), history)

        def unflattened(x: Tensor) -> Tensor:
            return x.reshape(y.shape[:-2] + x.shape[1:])

        past = unflattened(past) if history else None
        return Decoded(unflattened(llr), unflattened(used), unflattened(converged), past)


class RelayReceiver(Receiver):
    """Decodes u1 xor u2 by BICM-ID, or by BICM if `feedback` is off.

    Args:
        transmitter: what both terminals used.
        likelihood: a `csi` name, for Rayleigh fading at unit energies; or any module that maps
            (y, n0, gains) to log-likelihoods [..., symbols, M, M].
        decoder: "xor" decodes the XOR codeword, as the paper does. "joint" decodes both
            codewords on the product trellis and takes the XOR last; it needs M ≤ 32.
        iterations: the most that a frame gets.
        early_stop: stop a frame once every |LLR| has reached 14.
        max_log: use max-log in the constituent decoders.
        weights: trainable scales for each iteration.
        code_decoder: replaces the turbo decoder; any module with a `step` like TurboDecoder's.

    >>> import torch
    >>> from twrc_torch import TwoSourceChannel
    >>> transmitter = Transmitter(order=4, k=100, n=200)
    >>> u1, u2 = torch.randint(2, (2, 100), generator=torch.Generator().manual_seed(0))
    >>> y, _ = TwoSourceChannel(4)(transmitter(u1), transmitter(u2), n0=0.001, generator=0)
    >>> bool((RelayReceiver(transmitter)(y, 0.001).bits == u1 ^ u2).all())
    True
    """

    def __init__(
        self,
        transmitter: Transmitter,
        likelihood: str | nn.Module = "none",
        *,
        decoder: str = "xor",
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        weights: IterationWeights | None = None,
        code_decoder: nn.Module | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(transmitter)
        check_choice("decoder", decoder, DECODERS)
        if decoder == "joint" and transmitter.order > MAX_JOINT_ORDER:
            raise ValueError(
                f"joint decoding needs an order up to {MAX_JOINT_ORDER}, got {transmitter.order}"
            )
        if not isinstance(likelihood, nn.Module):
            likelihood = analytic_likelihood(likelihood, backend=backend)
        self.likelihood = likelihood
        users = 2 if decoder == "joint" else 1
        self.loop = IterativeLoop(
            *(transmitter, code_decoder, users, iterations, feedback, early_stop),
            *(max_log, weights, backend),
        )

    def evidence(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Tensor:
        if self.loop.users == 1 and folds_itself(self.likelihood):
            return self.likelihood.xor_classes(y, n0, gains)  # type: ignore[operator]
        table = checked_table(self.likelihood, y, n0, gains)
        return (
            pair_classes(table) if self.loop.users == 2 else xor_classes(table, self.loop.backend)
        )


def folds_itself(likelihood: nn.Module) -> bool:
    """Whether the XOR classes can be had without the table: not if `forward` was replaced."""
    return type(likelihood).forward is ToneLikelihood.forward


def checked_table(
    likelihood: nn.Module, y: Tensor, n0: float | Tensor, gains: Tensor | None
) -> Tensor:
    name = f"the output of {type(likelihood).__name__}"
    table = as_table(name, likelihood(y, n0, gains))
    if table.shape[:-1] != y.shape:
        expected = [*y.shape, y.shape[-1]]
        raise ValueError(f"{name} must have shape {expected}, got {list(table.shape)}")
    return table
