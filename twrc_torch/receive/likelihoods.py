"""The analytic likelihoods by name."""

from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import CSI, check_choice
from twrc_torch._checks import check_energy, check_tensor
from twrc_torch.channel.continuous import Continuous, Pair
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.receive.points import ConstellationLikelihood
from twrc_torch.receive.tones import (
    AmplitudeLikelihood,
    AnalyticLikelihood,
    ApproximateAmplitudeLikelihood,
    CoherentLikelihood,
    NoCSILikelihood,
    ToneLikelihood,
)
from twrc_torch.transmit.constellations import Constellation, other_than_fsk

LIKELIHOODS: dict[str, type[ToneLikelihood]] = {
    "none": NoCSILikelihood,
    "amplitude-approx": ApproximateAmplitudeLikelihood,
    "amplitude": AmplitudeLikelihood,
    "full": CoherentLikelihood,
}


def analytic_likelihood(
    csi: str = "none",
    energy: Pair = (1.0, 1.0),
    fading: str = "rayleigh",
    *,
    rician_factor: Continuous = 10.0,
    terminals: int = 2,
    constellation: Constellation | None = None,
    signature: bool = False,
    backend: str = "auto",
) -> AnalyticLikelihood:
    """Makes the likelihood module for what the relay knows about the gains.

    `functional.log_likelihood` has the equations. `energy` and `rician_factor` may be tensors, and
    one that is a Parameter becomes the module's.

    Args:
        csi: "none"; "amplitude-approx", the paper's "CSI"; "amplitude", which is exact; or "full".
        energy: each terminal's mean energy. It and the fading matter only with no CSI.
        fading: "rayleigh", "rician", "unit" or "awgn". "block" and "clarke" count as "rayleigh".
        rician_factor: the power of the line of sight over the scattered power.
        terminals: with 1, the gains are [..., 1] and the table is [..., M].
        constellation: what the terminals send, if not FSK. Then y is [..., D], and `csi` is "none"
            or "full". With no CSI the fading may not be "rician" or "unit".
        signature: the second terminal negates symbols 1, 3, 5, ... of y [..., symbols, M]. The
            gains are still those of the fading. It matters only where the phases are known.
        backend: "auto", "torch", "cpu" or "gpu".

    Returns:
        A module that maps y [..., M], N0 and the gains [..., 2] to log-likelihoods [..., M, M].

    >>> import torch
    >>> from twrc_torch import analytic_likelihood
    >>> y, amplitudes = torch.tensor([2j, 0, 1, 0]), torch.tensor([1.0, 2.0])
    >>> table = analytic_likelihood("amplitude")(y, 0.1, amplitudes)
    >>> divmod(int(table.argmax()), 4)  # the weaker terminal is the first
    (2, 0)
    """
    check_choice("csi", csi, LIKELIHOODS)
    law = Fading(fading, rician_factor, doppler=0.0 if fading == "clarke" else None)
    model = SignalModel(terminals, other_than_fsk(constellation), signature, energy, law)
    return likelihood_for(csi, model, backend)


def likelihood_for(
    csi: str, model: SignalModel, backend: str, channel: TwoSourceChannel | None = None
) -> Any:
    """The likelihood that a `csi` names. A blind one estimates what no `channel` tells it."""
    check_choice("csi", csi, CSI)
    if model.terminals == 1 and csi == "amplitude" and model.is_fsk:
        csi = "amplitude-approx"  # no tone is shared, so the cheaper one is exact
    likelihood: Modelled
    if not model.is_fsk:
        likelihood = ConstellationLikelihood(csi, model, backend=backend)
    elif csi == "blind":
        told = {"terminals": model.terminals, "signature": model.signature}
        return BlindLikelihood(channel, **told, backend=backend)  # type: ignore[arg-type]
    elif csi == "none":
        likelihood = NoCSILikelihood(model, backend=backend)
    else:
        likelihood = LIKELIHOODS[csi](model.energy, backend=backend)
    likelihood.assume(model)
    return likelihood


def log_likelihood(
    y: Tensor,
    n0: float | Tensor,
    csi: str = "none",
    energy: Pair = (1.0, 1.0),
    gains: Tensor | None = None,
    *,
    fading: str = "rayleigh",
    rician_factor: Continuous = 10.0,
    terminals: int = 2,
    constellation: Constellation | None = None,
    signature: bool = False,
    backend: str = "auto",
) -> Tensor:
    """The log-likelihood of each pair of tones (q1, q2), given the matched filters' outputs.

    Each tone in use adds a term. With no CSI in Rayleigh fading, and with the amplitude α or
    the complex gain h known, that term is::

        none:       |y|² E / (N0 (N0 + E)) - log(1 + E / N0)
        amplitude:  log I0(2 |y| α / N0) - α² / N0
        full:       (|y|² - |y - h|²) / N0

    If the terminals share a tone, E is E1 + E2 and h is h1 + h2. For α, "amplitude-approx" takes
    √(α1² + α2²) as the paper does, and "amplitude" averages over the phase between the two.

    For a constellation whose points are x1 and x2, y is Gaussian::

        none:       y ~ CN(0, N0 I + E1 x1 x1ᴴ + E2 x2 x2ᴴ)
        full:       y ~ CN(h1 x1 + h2 x2, N0 I)

    Args:
        y: complex, [..., M] or for a constellation [..., D].
        n0: the noise density: a number, or a tensor that broadcasts to [...].
        csi, energy: as for `analytic_likelihood`.
        gains: [..., 2], needed unless `csi` is "none".
        fading, rician_factor, terminals, constellation, signature, backend: as for
            `analytic_likelihood`.

    Returns:
        log p(y | q1, q2) as [..., M, M], up to a constant for each symbol.

    >>> import torch
    >>> from twrc_torch.functional import log_likelihood
    >>> int(log_likelihood(torch.tensor([0, 0, 2j, 0]), n0=0.1).diagonal().argmax())
    2
    """
    check_tensor("y", y)
    if not isinstance(energy, Tensor):
        check_energy(energy)
        dtype = torch.float64 if y.dtype == torch.complex128 else torch.float32
        energy = torch.stack([torch.as_tensor(e, dtype=dtype).reshape(()) for e in energy])
    model = {"terminals": terminals, "constellation": constellation, "signature": signature}
    told: dict[str, Any] = {"rician_factor": rician_factor, **model, "backend": backend}
    module = analytic_likelihood(csi, energy, fading, **told)
    return module(y, n0, gains)


class AssumedNoise(nn.Module):
    def __init__(self, likelihood: nn.Module, scale: float) -> None:
        super().__init__()
        self.likelihood, self.scale = likelihood, scale

    @property
    def takes_priors(self) -> bool:
        return getattr(self.likelihood, "takes_priors", False)

    def forward(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None, *prior: Tensor
    ) -> Tensor:
        return self.likelihood(y, n0 * self.scale, gains, *prior)
