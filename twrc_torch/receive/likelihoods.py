"""The analytic likelihoods by name, those of signals that are not orthogonal, and a wrapper."""

from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import CSI, check_choice, check_rules, check_terminals
from twrc_torch._checks import check_energy, check_length, check_tensor, is_tracked, modules_in
from twrc_torch._torch_internals import follows_input
from twrc_torch.algorithms.constellation import rayleigh_table
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel import continuous
from twrc_torch.channel.continuous import Continuous, Pair, energy_of, is_used, number_of
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.kernels import stand_ins
from twrc_torch.receive import tones
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.transmit.constellations import Constellation, other_than_fsk

_MOST_SNR = 1e6  # in float32, whose rounding of |y|² / N0 would otherwise drown the table
LIKELIHOODS: dict[str, type[tones.ToneLikelihood]] = {
    "none": tones.NoCSILikelihood,
    "amplitude-approx": tones.ApproximateAmplitudeLikelihood,
    "amplitude": tones.AmplitudeLikelihood,
    "full": tones.CoherentLikelihood,
}


class ConstellationLikelihood(tones.AnalyticLikelihood):
    """The likelihood of points other than FSK's.

    It is exact with known gains, with no CSI in Rayleigh fading, and on the channel awgn.
    """

    constellation: Any

    def __init__(self, csi: str, model: SignalModel, *, backend: str) -> None:
        super().__init__(model.energy, backend=backend)
        check_rules({"constellation": "other than FSK", "csi": csi, "channel": model.fading.kind})
        self.assume(model)
        self.constellation, self.csi, self.needs_gains = model.constellation, csi, csi == "full"
        self.is_coherent = csi == "full" or model.fading.kind == "awgn"

    @property
    def minds_signs(self) -> bool:  # type: ignore[override]
        return self.is_coherent

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `n0` is a number, or broadcasts to the axes of y before the last."""
        energy = energy_of(self)
        check_length("y", y, self.constellation.dimensions)
        precision = torch.promote_types(energy.dtype, self.constellation.table.real.dtype)
        y, n0 = tones.as_observation(y, n0, precision, of_tones=False)
        first, second = self.signal_model.responses(y)
        # Each energy is a number or, for the frames of a file, [frames, 1, 1].
        energy = torch.cat([x.to(n0).expand(*y.shape[:-1], 1) for x in energy.unbind()], dim=-1)
        if self.is_coherent:
            gains = gains if self.needs_gains else tones.steady_gains(energy[..., : self.terminals])
            gains = tones.as_gains(gains, y, "a likelihood with CSI", self.terminals)
            gains = self.coherent_gains(gains) * n0.rsqrt()
            table = stand_ins.coherent_table(self.backend, y * n0.rsqrt(), gains, first, second)
        else:
            if n0.dtype == torch.float32:
                n0 = n0.maximum(energy.amax(-1, keepdim=True) / _MOST_SNR)
            z, snr = y * n0.rsqrt(), energy / n0
            table = stand_ins.rayleigh_table(self.backend, z, snr, first, second)
        return table if self.terminals == 2 else table.squeeze(-1)


class OracleLikelihood(Modelled):
    """The best likelihood for Rayleigh fading with known carrier offsets and bursts, and no CSI.

    It maps y [..., M] and N0 to log-likelihoods [..., M, M]. If a and b are what the two tones put
    into the M filters, then y is Gaussian::

        y ~ CN(0, N0 I + E1 a aᴴ + E2 b bᴴ)

    With bursts it is a mixture of two of those. The oracle knows how often bursts come, but not
    which symbols they hit.

    Args:
        impairments: the channel's. Their `timing_offset` and `offset_spread` must be 0.
        energy: each terminal's mean energy.
        terminals: with 1, only the first terminal sends, and the table is [..., M].
        constellation: what the terminals send, if not FSK. Then y is [..., D].

    >>> import torch
    >>> from twrc_torch import Impairments, OracleLikelihood
    >>> oracle = OracleLikelihood(Impairments(frequency_offset=(0.2, -0.2)))
    >>> oracle(torch.ones(50, 4, dtype=torch.complex64), 0.1).shape
    torch.Size([50, 4, 4])
    """

    energy: Tensor

    def __init__(
        self,
        impairments: Impairments,
        energy: Pair = (1.0, 1.0),
        *,
        terminals: int = 2,
        constellation: Constellation | None = None,
    ) -> None:
        super().__init__()
        for name in ("timing_offset", "offset_spread"):
            if number_of(value := getattr(impairments, name)) or is_tracked(value):
                raise ValueError(f"the oracle needs {name} 0, got {value}")
        check_energy(energy)
        self.impairments, self.terminals = impairments, check_terminals(terminals)
        continuous.hold(self, vars(impairments))
        if not is_tracked(energy):
            energy = [number_of(energy[0]), number_of(energy[1]) if terminals == 2 else 0.0]
        continuous.hold_energy(self, energy)
        if other_than_fsk(constellation):
            self.constellation = constellation

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Log-likelihoods [..., M, M], up to a constant per symbol."""
        wide = torch.float64 in (self.energy.dtype, y.real.dtype)
        given = continuous.current(self, self.impairments)
        model = self.signal_model._replace(impairments=given)
        # At high SNR large terms nearly cancel, and bursts need the constant of each density.
        y, n0 = tones.as_observation(y, n0, torch.float64, of_tones=model.is_fsk)
        check_length("y", y, model.dimensions(y.shape[-1]))
        first, second = model.responses(y)

        def log_density(n0: Tensor) -> Tensor:
            z = y * n0.rsqrt()
            constant = power_of(z).sum(-1, keepdim=True) + y.shape[-1] * n0.log()
            return rayleigh_table(z, energy_of(self) / n0, first, second) - constant.unsqueeze(-1)

        hit = given.burst_probability
        continuous.check_smooth("burst_probability", hit, 0, 1)
        parts = [
            log_density(n0 * ratio) + (n0.new_zeros(()) + share).log()
            for share, ratio in ((1 - hit, 1.0), (hit, given.burst_ratio))
            if is_used(share)
        ]
        table = parts[0] if len(parts) == 1 else torch.logaddexp(*parts)
        table = table - table.detach().amax((-2, -1), keepdim=True)
        table = table if self.terminals == 2 else table.squeeze(-1)
        return table if wide else table.float()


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
) -> tones.AnalyticLikelihood:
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
    if not model.is_fsk:
        return ConstellationLikelihood(csi, model, backend=backend)
    if csi == "none":
        return tones.NoCSILikelihood(model, backend=backend)
    if csi == "blind":
        told = {"terminals": model.terminals, "signature": model.signature}
        return BlindLikelihood(channel, **told, backend=backend)  # type: ignore[arg-type]
    if csi == "amplitude" and model.terminals == 1:
        csi = "amplitude-approx"  # no tone is shared, so the cheaper one is exact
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


def dimensions_for(likelihood: object, order: int) -> int:
    """The size of the last axis of the y that a stock likelihood takes."""
    sizes = (getattr(part, "dimensions", None) for part in modules_in(likelihood))
    return next(filter(None, sizes), order)


class AssumedNoise(nn.Module):
    """Tells a likelihood that the noise density is `scale` times the true one."""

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
