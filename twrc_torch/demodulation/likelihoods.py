"""The analytic likelihoods by name."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from twrc_torch._allowed import CSI, check_choice, check_terminals
from twrc_torch._checks import check_energy, check_tensor
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.amplitude import AmplitudeLikelihood, ApproximateAmplitudeLikelihood
from twrc_torch.demodulation.blind import BlindLikelihood
from twrc_torch.demodulation.coherent import CoherentLikelihood
from twrc_torch.demodulation.no_csi import NoCSILikelihood, statistics_of
from twrc_torch.demodulation.tones import ToneLikelihood

LIKELIHOODS: dict[str, type[ToneLikelihood]] = {
    "none": NoCSILikelihood,
    "amplitude-approx": ApproximateAmplitudeLikelihood,
    "amplitude": AmplitudeLikelihood,
    "full": CoherentLikelihood,
}


def analytic_likelihood(
    csi: str = "none",
    energy: Sequence[float] | Tensor = (1.0, 1.0),
    fading: str = "rayleigh",
    *,
    rician_factor: float = 10.0,
    terminals: int = 2,
    backend: str = "auto",
) -> ToneLikelihood:
    """The likelihood module for what the relay knows about the gains.

    `csi` is "none", "amplitude-approx" (the paper's "CSI"), "amplitude" (exact) or "full". The
    energies and the fading law matter only with no CSI; otherwise the gains say it all. With
    `terminals` 1 only the first terminal sends: gains are [..., 1], and the table is [..., M].
    """
    check_choice("csi", csi, LIKELIHOODS)
    if check_terminals(terminals) == 1 and csi == "amplitude":
        csi = "amplitude-approx"  # no tone is shared, so the cheaper one is exact
    likelihood = (
        NoCSILikelihood(energy, fading, rician_factor=rician_factor, backend=backend)
        if csi == "none"
        else LIKELIHOODS[csi](energy, backend=backend)
    )
    likelihood.terminals = terminals
    return likelihood


def named_likelihood(
    csi: str, channel: TwoSourceChannel | None, terminals: int, backend: str
) -> nn.Module:
    """Matched to the channel. With none, to Rayleigh fading at unit energies, of unknown memory."""
    check_choice("csi", csi, CSI)
    if csi == "blind":
        return BlindLikelihood(channel, terminals=terminals, backend=backend)
    return analytic_likelihood(csi, **statistics_of(channel), terminals=terminals, backend=backend)


def log_likelihood(
    y: Tensor,
    n0: float | Tensor,
    csi: str = "none",
    energy: Sequence[float] | Tensor = (1.0, 1.0),
    gains: Tensor | None = None,
    *,
    fading: str = "rayleigh",
    rician_factor: float = 10.0,
    terminals: int = 2,
    backend: str = "auto",
) -> Tensor:
    """Log-likelihoods [..., M, M] over (q1, q2), up to a constant for each symbol.

    `y` is complex [..., M], `gains` is [..., 2], and `n0` is a number or broadcasts to [...].
    The other arguments are those of `analytic_likelihood`.

    >>> int(log_likelihood(torch.tensor([0, 0, 2j, 0]), n0=0.1).diagonal().argmax())
    2
    """
    check_tensor("y", y)
    if not isinstance(energy, Tensor):
        check_energy(energy)
        dtype = torch.float64 if y.dtype == torch.complex128 else torch.float32
        energy = torch.stack([torch.as_tensor(e, dtype=dtype) for e in energy])
    module = analytic_likelihood(
        csi, energy, fading, rician_factor=rician_factor, terminals=terminals, backend=backend
    )
    return module(y, n0, gains)
