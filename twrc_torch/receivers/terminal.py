"""The point-to-point receiver, for a terminal or for a relay that hears one terminal at a time."""

from typing import Any

from twrc_torch._continuous import Continuous, is_tracked
from twrc_torch.demodulation.likelihoods import analytic_likelihood, named_likelihood
from twrc_torch.demodulation.refining import somap_for
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.protocols import DecoderLike, LikelihoodLike, SOMAPLike
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.loop import IterativeLoop
from twrc_torch.receivers.weights import IterationWeights


class TerminalReceiver(Receiver):
    """Decodes one transmitter by BICM-ID: the receiver of a point-to-point link.

    It is called like `RelayReceiver`, and returns a `Decoded`. With CSI, the gains are
    [..., symbols, 1].

    Args:
        transmitter: the one that sent the frames.
        csi: what it knows of the gain, by name; or a likelihood that returns [..., symbols, M].
        energy, fading, rician_factor: describe the channel, for the name "none".
        iterations, feedback, early_stop, max_log, min_sum, weights: as for `RelayReceiver`.
        code_decoder, somap, backend: likewise.

    >>> import torch
    >>> from twrc_torch import TerminalReceiver, Transmitter, TwoSourceChannel
    >>> transmitter, bits = Transmitter(order=4, k=100, n=200), torch.arange(100) % 2
    >>> y, _ = TwoSourceChannel(4)(transmitter(bits), None, n0=0.01, generator=0)
    >>> bool((TerminalReceiver(transmitter)(y, 0.01).bits == bits).all())
    True
    """

    terminals = 1

    def __init__(
        self,
        transmitter: Transmitter,
        csi: str | LikelihoodLike = "none",
        *,
        energy: Continuous = 1.0,
        fading: str = "rayleigh",
        rician_factor: Continuous = 10.0,
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        min_sum: bool = False,
        weights: IterationWeights | None = None,
        code_decoder: DecoderLike | None = None,
        somap: SOMAPLike | None = None,
        backend: str = "auto",
    ) -> None:
        is_fixed = not is_tracked((energy, rician_factor))
        if csi == "blind" and (energy, fading, is_fixed) == (1.0, "rayleigh", True):
            csi = named_likelihood("blind", None, 1, backend).to(transmitter.positions.device)
        elif not callable(csi):
            csi = analytic_likelihood(
                str(csi),
                (energy, 0.0),
                fading,
                rician_factor=rician_factor,
                terminals=1,
                backend=backend,
            ).to(transmitter.positions.device)
        elif (energy, fading, rician_factor, is_fixed) != (1.0, "rayleigh", 10.0, True):
            raise ValueError("energy, fading and rician_factor cannot go with a likelihood module")
        loop = IterativeLoop(
            transmitter,
            "xor",
            somap=somap_for(csi, somap, feedback, backend),
            decoder=code_decoder,
            iterations=iterations,
            feedback=feedback,
            early_stop=early_stop,
            max_log=max_log,
            min_sum=min_sum,
            weights=weights,
            backend=backend,
        )
        super().__init__(transmitter, csi, loop)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self.likelihood, ToneLikelihood):
            self.likelihood.terminals = 1  # the first release pickled it without
