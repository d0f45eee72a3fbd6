"""What a likelihood is given, and checks on it."""

import torch
from torch import Tensor

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import as_noise_density, check_finite, check_tensor
from twrc_torch.protocols import Observation as Observation  # older pickles look for it here


def as_observation(
    y: Tensor, n0: float | Tensor, dtype: torch.dtype, of_tones: bool = True
) -> tuple[Tensor, Tensor]:
    """`as_received(y)`, and N0 with an axis for the tones."""
    y = as_received(y, dtype, of_tones)
    return y, as_noise_density(n0, y.real, y.shape[:-1]).unsqueeze(-1)


def as_received(y: Tensor, dtype: torch.dtype, of_tones: bool = True) -> Tensor:
    """Complex y [..., M] in at least the precision `dtype`. Tones come in powers of two."""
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
