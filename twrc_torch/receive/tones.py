"""The analytic likelihoods of FSK, one for each thing that a receiver may know of the gains."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import as_noise_density, check_finite, check_tensor, from_numpy, is_tracked
from twrc_torch._torch_internals import follows_input
from twrc_torch.algorithms import likelihood
from twrc_torch.algorithms.likelihood import Densities, power_of, root_of
from twrc_torch.channel import continuous
from twrc_torch.channel.continuous import Pair, energy_of, number_of
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.kernels import backends, likelihood_ops, stand_ins


class AnalyticLikelihood(Modelled):
    """Maps y [..., D] to log-likelihoods [..., M, M] over (q1, q2), up to a constant per symbol.

    With `terminals` set to 1 the gains are [..., 1], and the table is [..., M].
    """

    needs_gains = False
    energy: Tensor

    def __init__(self, energy: Pair = (1.0, 1.0), *, backend: str = "auto") -> None:
        super().__init__()
        continuous.hold_energy(self, energy)
        self.backend = backends.check_backend(backend)

    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 xor q2."""
        return stand_ins.xor_classes(self.backend, self.forward(y, n0, gains))

    def coherent_gains(self, gains: Tensor) -> Tensor:
        """Gains [..., 2] that must be complex, with any signs put in."""
        if not gains.is_complex():
            raise TypeError(f"csi 'full' needs complex gains, got {gains.dtype}")
        return self.with_signs(gains)


class ToneLikelihood(AnalyticLikelihood):
    """A subclass gives `tone_densities`; this class checks the input and builds the table."""

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        """The densities of algorithms/likelihood.py. It gets gains only if it `needs_gains`."""
        raise NotImplementedError

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `n0` is a number, or broadcasts to the axes of y before the tones."""
        if self.terminals == 2:
            return self.pair_table(y, n0, gains)
        if self.needs_gains:
            y = as_received(y, self.energy.dtype)
            gains = as_gains(gains, y, "a terminal with CSI", terminals=1)
        return self.first_alone(y, n0, gains)

    @follows_input
    def pair_table(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M, M] of (q1, q2)."""
        return self._of_pairs(y, n0, gains, is_table=True)

    @follows_input
    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 xor q2, without ever holding a large table."""
        return self._of_pairs(y, n0, gains, is_table=False)

    @follows_input
    def first_alone(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 when the second terminal is silent."""
        return likelihood.single_table(*self._terms(y, n0, gains)[:2])

    def _of_pairs(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None, is_table: bool
    ) -> Tensor:
        """Returns the table of both terminals' tones, or else its XOR classes."""
        combine = stand_ins.pair_table if is_table else stand_ins.xor_classes_of_tones
        return combine(self.backend, *self._terms(y, n0, gains))

    def _terms(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Sequence[Tensor]:
        """Checks the input, and returns the power and the three densities, each [..., M]."""
        y, n0 = as_observation(y, n0, self.energy.dtype)
        gains = as_gains(gains, y, "a likelihood with CSI") if self.needs_gains else None
        power = power_of(y) / n0
        densities = self.tone_densities(y, power, n0, gains)  # type: ignore[arg-type]
        return [power, *(density.to(power.dtype).expand_as(power) for density in densities)]


class NoCSILikelihood(ToneLikelihood):
    """Matched to Rayleigh, Rician or unit-amplitude fading with the given mean energies.

    For block and Clarke fading it treats each symbol alone, as Rayleigh. On the channel "awgn"
    the statistics leave nothing unknown, and it is coherent.
    """

    def __init__(self, model: SignalModel, *, backend: str = "auto") -> None:
        super().__init__(model.energy, backend=backend)
        self.assume(model)
        kind, factor = model.fading.kind, model.fading.rician_factor
        law = Fading("rayleigh" if kind == "clarke" else kind, factor)
        if kind == "awgn" or (kind == "rician" and is_tracked(factor)):
            self.law = law
            continuous.hold(self, vars(law))
        else:
            self.scattered = number_of(law.scattered)  # all that it needs of the law

    @property
    def minds_signs(self) -> bool:  # type: ignore[override]
        return hasattr(self, "law") and self.law.kind == "awgn"

    @property
    def _is_rayleigh(self) -> bool:
        return not hasattr(self, "law") and self.scattered == 1

    @property
    def has_fused_kernel(self) -> bool:
        """Whether one kernel can go from y to the table, or to the XOR classes."""
        return type(self) is NoCSILikelihood and self._is_rayleigh

    def _of_pairs(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None, is_table: bool
    ) -> Tensor:
        n0, energy = from_numpy(n0), energy_of(self)
        if self.has_fused_kernel and not isinstance(n0, Tensor) and energy.dim() <= 1:
            y = as_received(y, self.energy.dtype)
            # The kernel has the gradient of y, but not that of the energies.
            if chosen := stand_ins.kernels_for(self.backend, y.detach(), energy):
                return likelihood_ops.rayleigh(y, energy.to(y.real), n0, is_table, chosen)
        return super()._of_pairs(y, n0, gains, is_table)

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        energy = energy_of(self).to(power)
        if self._is_rayleigh:
            return likelihood.no_csi_densities(power, *(x / n0 for x in energy.unbind()))
        first, second = energy[0], energy[self.terminals - 1]  # a silent one plays no part
        law = continuous.current(self, self.law) if hasattr(self, "law") else None
        if law and law.kind == "awgn":
            both = torch.cat([x.expand(*y.shape[:-1], 1) for x in (first, second)], dim=-1)
            gains = self.with_signs(steady_gains(both))
            return likelihood.coherent_densities(y, n0, *gains.split(1, dim=-1))
        continuous.check_smooth("energy", energy[: self.terminals], 0)
        scattered = law.scattered if law else self.scattered
        phasors = functools.partial(stand_ins.phasors, self.backend)
        return likelihood.rician_densities(power, first / n0, second / n0, scattered, phasors)


class AmplitudeLikelihood(ToneLikelihood):
    """Exact: on a shared tone it averages over the phase difference. Uses only the gains' sizes."""

    needs_gains = is_exact = True

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        a1, a2 = root_of(power_of(gains) / n0).split(1, dim=-1)
        phasors = functools.partial(stand_ins.phasors, self.backend)
        return likelihood.amplitude_densities(power, a1, a2, self.is_exact, phasors)


class ApproximateAmplitudeLikelihood(AmplitudeLikelihood):
    """The paper's receiver with CSI: a shared tone is taken to have amplitude √(α1² + α2²)."""

    is_exact = False


class CoherentLikelihood(ToneLikelihood):
    """Each occupied tone is Gaussian about the sum of the complex gains on it."""

    needs_gains = minds_signs = True

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        return likelihood.coherent_densities(y, n0, *self.coherent_gains(gains).split(1, dim=-1))


def steady_gains(energy: Tensor) -> Tensor:
    """The complex gains of the channel awgn."""
    continuous.check_smooth("energy", energy, 0)
    return energy.sqrt() + 0j


def as_observation(
    y: Tensor, n0: float | Tensor, dtype: torch.dtype, of_tones: bool = True
) -> tuple[Tensor, Tensor]:
    """Returns `as_received(y)`, and the checked N0 with an axis for the tones."""
    y = as_received(y, dtype, of_tones)
    return y, as_noise_density(n0, y.real, y.shape[:-1]).unsqueeze(-1)


def as_received(y: Tensor, dtype: torch.dtype, of_tones: bool = True) -> Tensor:
    """Checks complex y [..., M], and widens it to `dtype`. With `of_tones`, M is a power of two."""
    check_tensor("y", y)
    if not y.is_complex():
        raise TypeError(f"y must be complex, got {y.dtype}")
    if of_tones:
        bits_per_symbol(int(y.shape[-1]))  # a tensor, under torch.jit.trace
    check_finite("y", y)
    wide = dtype == torch.float64 or y.dtype == torch.complex128
    return y.to(torch.complex128 if wide else torch.complex64).resolve_conj()


def as_gains(gains: Tensor | None, y: Tensor, user: str, terminals: int = 2) -> Tensor:
    """Checks gains or amplitudes [..., terminals] for each symbol of y.

    Returns them in its precision as [..., 2], with zero for a terminal that is absent.
    """
    expected = [*y.shape[:-1], terminals]
    if gains is None:
        raise ValueError(f"{user} needs gains of shape {expected}, got None")
    check_tensor("gains", gains)
    if list(gains.shape) != expected:
        raise ValueError(f"gains must have shape {expected}, got {list(gains.shape)}")
    check_finite("gains", gains)
    gains = gains.to(y.dtype if gains.is_complex() else y.real.dtype).resolve_conj()
    return gains if terminals == 2 else torch.nn.functional.pad(gains, (0, 1))
