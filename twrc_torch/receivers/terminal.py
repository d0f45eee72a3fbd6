"""The point-to-point receiver, for a terminal or for a relay that hears one terminal at a time."""

import torch
from torch import Tensor

from twrc_torch.demodulation.likelihoods import analytic_likelihood
from twrc_torch.demodulation.observation import as_gains
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.receivers.loop import IterativeLoop
from twrc_torch.receivers.relay import Receiver


class TerminalReceiver(Receiver):
    """Decodes one FSK transmitter by BICM-ID. With CSI, `gains` is [..., symbols, 1].

    `energy`, `fading` and `rician_factor` describe the channel when there is no CSI; the other
    arguments are those of `RelayReceiver`.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        csi: str = "none",
        *,
        energy: float = 1.0,
        fading: str = "rayleigh",
        rician_factor: float = 10.0,
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(transmitter)
        # With one transmitter no tone is shared, so the cheaper amplitude likelihood is exact.
        csi = "amplitude-approx" if csi == "amplitude" else csi
        self.likelihood = analytic_likelihood(
            csi, (energy, 0.0), fading, rician_factor=rician_factor, backend=backend
        )
        self.loop = IterativeLoop(
            transmitter, None, 1, iterations, feedback, early_stop, max_log, None, backend
        )

    def evidence(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Tensor:
        if self.likelihood.needs_gains:
            gains = as_gains(gains, y, "a terminal with CSI", terminals=1)
            gains = torch.cat([gains, torch.zeros_like(gains)], dim=-1)
        return self.likelihood.first_alone(y, n0, gains)
