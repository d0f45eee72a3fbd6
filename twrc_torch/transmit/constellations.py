"""Constellations: the vector that each terminal sends for each symbol."""

import copy
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from twrc_torch._allowed import DECODERS, bits_per_symbol, warn
from twrc_torch._checks import (
    check_finite,
    check_indices,
    has_values,
    is_tracked,
    modules_in,
    name_of,
)
from twrc_torch._torch_internals import follows_input, has_hooks
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.kernels.randomness import Draws
from twrc_torch.storage.array_files import ARRAY_SUFFIXES, stored_points
from twrc_torch.storage.model_files import (
    SUFFIX,
    digest_of,
    explained,
    is_model_file,
    model_path,
    read_stored,
    shipped_models,
)
from twrc_torch.storage.point_tables import check_shape, in_our_axes, points_in_text


class Constellation(nn.Module):
    """M points in D complex dimensions for each terminal. Symbol q is sent as the point q.

    The bits of q are the point's label, and the first is the most significant. The dimensions are
    the outputs of the relay's matched filters, so FSK is the table of the M unit vectors.

    Args:
        points: a complex tensor or array [2, M, D]. For points that both terminals share it may be
            [M, D], or [M] in one dimension. M is a power of two, and M and D are at most 256.
            Gradients reach a tensor that requires them.
        trainable: start a Parameter from those points.
        equal_energy: give every point the energy 1. Otherwise only their mean is 1.

    Attributes:
        order, dimensions: M and D.

    >>> import torch
    >>> from twrc_torch import Constellation, TwoSourceChannel
    >>> constellation = Constellation(torch.randn(2, 16, 4, dtype=torch.complex64), trainable=True)
    >>> first, second = constellation(torch.tensor([0, 15, 3]), torch.tensor([7, 7, 1]))
    >>> y, _ = TwoSourceChannel(16)(first, second, n0=0.1, generator=0)
    >>> y.shape, y.requires_grad
    (torch.Size([3, 4]), True)
    """

    table: Tensor  # before scaling; with a last axis for the two parts if it is `_in_parts`
    has_equal_energy: Tensor  # in the state, since a table means other points without it

    def __init__(
        self, points: Tensor | np.ndarray, trainable: bool = False, *, equal_energy: bool = False
    ) -> None:
        super().__init__()
        is_wide = isinstance(points, Tensor) and points.real.dtype == torch.float64
        points = _as_tensor(points)
        self.order, self.dimensions = check_shape(tuple(points.shape))
        has_equal_energy = torch.tensor(bool(equal_energy), device=points.device)
        self.register_buffer("has_equal_energy", has_equal_energy)
        self.suits: dict[str, Any] = {}
        # Real numbers follow `.double()` and `.to(dtype)`, which complex ones do not.
        is_learning = isinstance(points, nn.Parameter) and points.requires_grad
        is_kept = is_learning or (is_tracked(points) and not trainable)
        self._in_parts = not is_kept
        if self._in_parts:
            points = torch.view_as_real(points.detach().to(torch.complex128).resolve_conj())
            points = points.to(torch.float64 if is_wide else torch.get_default_dtype(), copy=True)
            points = nn.Parameter(points) if trainable else points
        if isinstance(points, nn.Parameter):
            self.table = points
        else:
            self.register_buffer("table", points)
        self.check_points()

    @classmethod
    def named(cls, name: str | Path, order: int | None = None) -> "Constellation":
        """A fixed constellation, as the option `constellation` names it.

        Args:
            name: "fsk", "chirp", "psk", "qam", a shipped one such as "rayleigh-16x4", a training
                folder or its model file, or the points in an .npy, .npz, .mat, CSV or text file.
            order: M. For the first four it is 4 by default, and the others have their own.
        """
        points, equal_energy, trained_for = named_points(name, order)
        try:
            constellation = cls(points, equal_energy=equal_energy)
            constellation.to(torch.get_default_device(), torch.get_default_dtype())
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if order not in (None, own := constellation.order):
            raise ValueError(f"the constellation {name} has order {own}, got {order}; leave it out")
        constellation.suit(trained_for)
        vars(constellation)["__name__"] = Path(name).name  # for titles
        return constellation

    def suit(self, trained_for: Mapping[str, Any]) -> None:
        """Keeps the code's sizes and the decoder of its training, as later defaults."""
        k, n, decoder = (trained_for.get(name, "") for name in ("k", "n", "decoder"))
        is_coded = isinstance(k, int) and isinstance(n, int) and not trained_for.get("uncoded")
        if is_coded and k > 0 and decoder in DECODERS:
            names = "k", "n", "decoder", "puncture", "puncture_mask"
            self.suits = {name: trained_for[name] for name in names if trained_for.get(name)}

    @property
    def points(self) -> Tensor:
        """Complex [2, M, D], at a mean energy of 1 for each terminal."""
        points, energy = self._unscaled()
        return (points / energy.sqrt()).expand(2, -1, -1)

    @property
    def equal_energy(self) -> bool:
        """Whether every point has the energy 1."""
        return bool(self.has_equal_energy)

    def _unscaled(self) -> tuple[Tensor, Tensor]:
        """The points, and the energy that is to become 1."""
        table = self.table if self.table.dtype.itemsize >= 4 else self.table.float()
        points = torch.complex(*table.unbind(-1)) if self._in_parts else table + 0j
        points = points if points.dim() > 1 else points.unsqueeze(-1)
        energy = power_of(points).sum(-1, keepdim=True)
        return points, energy.where(self.has_equal_energy, energy.mean(-2, keepdim=True))

    def check_points(self) -> None:
        """They may have been loaded or trained since it was made."""
        check_finite("points", self.table)
        energy = self._unscaled()[1].detach()
        if has_values(energy) and not ((energy > 0) & energy.isfinite()).all():
            which = "with equal_energy, every point" if self.equal_energy else "each terminal"
            raise ValueError(f"{which} must have a finite energy above 0; rescale the points")

    @property
    def is_fsk(self) -> bool:
        """Whether it is FSK and stays so, which lets the faster code for tones take its place."""
        if type(self) is not Constellation or is_tracked(self.table) or not has_values(self.table):
            return False
        points = self.points
        tones = torch.eye(self.order, dtype=points.dtype, device=points.device)
        return self.order == self.dimensions and bool((points == tones).all())

    @follows_input
    def forward(self, first: Tensor, second: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Each terminal's symbols [..., symbols] to its vectors [..., symbols, D]."""
        points = self.points

        def vectors(terminal: int, symbols: Tensor) -> Tensor:
            check_indices("the symbols", symbols, self.order)
            own, index = points[terminal], symbols.long().flatten()
            # Each of the two adds up its gradient in a fixed order only on that kind of device.
            chosen = own[index] if own.is_cuda else own.index_select(0, index)
            return chosen.view(*symbols.shape, self.dimensions)

        return vectors(0, first), None if second is None else vectors(1, second)

    def settings(self) -> dict[str, Any]:
        """The arguments of `blank_constellation` for one that can load its state."""
        shape = list(self.table.shape[: self.table.dim() - self._in_parts])
        layout = "parts" if self._in_parts else "complex" if self.table.is_complex() else "real"
        return {"shape": shape, "layout": layout, "equal_energy": self.equal_energy}

    def extra_repr(self) -> str:
        return f"order={self.order}, dimensions={self.dimensions}"


def _as_tensor(points: object) -> Tensor:
    """Checks a user's points, and warns of real ones that look like I and Q."""
    if isinstance(points, list | tuple) and all(isinstance(x, Tensor) for x in points):
        raise TypeError("points must be one tensor; join the terminals' with torch.stack")
    points = np.array(points) if isinstance(points, list | tuple) else points
    if isinstance(points, np.ndarray) and points.dtype.kind in "biufc":
        dtype = np.complex128 if points.dtype.kind == "c" else np.float64
        points = torch.as_tensor(points.astype(dtype, order="C"))
    if not isinstance(points, Tensor):
        raise TypeError(f"points must be a tensor or an array of numbers, got {name_of(points)}")
    if not points.is_complex() and points.dim() == 2 and min(points.shape) == 2 < max(points.shape):
        warn(
            f"the real points {list(points.shape)} are taken as {len(points)} points in "
            f"{points.shape[1]} complex dimensions; if they are I and Q, give I + 1j * Q"
        )
    return points


def blank_constellation(shape: list[int], layout: str, equal_energy: bool) -> Constellation:
    """A constellation that is not trainable, for `load_state_dict` to fill."""
    check_shape(tuple(shape))
    ones = torch.ones(shape, dtype=torch.complex64 if layout == "complex" else None)
    blank = Constellation(ones.requires_grad_(layout != "parts"), equal_energy=equal_energy)
    blank.table.requires_grad_(False)
    return blank


class NamedPoints(NamedTuple):
    """The points that a name stands for, and what a model file says of them."""

    points: Tensor | np.ndarray
    equal_energy: bool = False
    trained_for: dict[str, Any] = {}


def fsk_points(order: int) -> Tensor:
    return torch.eye(order, dtype=torch.complex128)


def chirp_points(order: int) -> Tensor:
    """FSK, but the second terminal multiplies the M samples of each symbol by exp(jπ t² / M).

    That spreads its tone evenly over all the filters, and leaves the samples' size as it was.
    """
    time = torch.arange(order, dtype=torch.float64)
    waveforms = torch.exp(1j * math.pi * (2 * time.outer(time) + time**2) / order)
    return torch.stack([fsk_points(order), torch.fft.fft(waveforms) / order])


def psk_points(order: int) -> Tensor:
    """PSK in one dimension. Neighbours differ in one bit, and the point 0 is at phase 0."""
    place = torch.arange(order)
    phases = 2 * math.pi / order * (place ^ place >> 1).argsort().double()
    return torch.exp(1j * phases).unsqueeze(-1)


def qam_points(order: int) -> Tensor:
    """Rectangular QAM in one dimension, with Gray labels. The first bits choose the real part."""

    def levels(count: int) -> Tensor:
        place = torch.arange(count)
        return count - 1 - 2 * (place ^ place >> 1).argsort().double()

    rows = 1 << bits_per_symbol(order) // 2
    return (levels(order // rows).unsqueeze(-1) + 1j * levels(rows)).reshape(order, 1)


FORMULAS = {"fsk": fsk_points, "chirp": chirp_points, "psk": psk_points, "qam": qam_points}


def named_points(name: str | Path, order: int | None) -> NamedPoints:
    """The points of a formula, or those in an array file, a model file or a text file."""
    if order is not None:
        bits_per_symbol(order)
    if formula := FORMULAS.get(str(name).strip().lower()):
        with torch.device("cpu"):
            return NamedPoints(formula(order or 4).numpy())
    path = _path_of(name)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        stored, has_our_axes = stored_points(path, ("points", "constellation"))
        return NamedPoints(stored if has_our_axes else in_our_axes(stored, order, path))
    return _from_model(path) if is_model_file(path) else NamedPoints(points_in_text(path, order))


def _path_of(name: str | Path) -> Path:
    if found := model_path(name, f"constellation{SUFFIX}"):  # beside another part that was trained
        return found
    shipped = shipped_models()
    own = [x for x in shipped if read_stored(shipped[x]).description["kind"] == "constellation"]
    raise ValueError(
        f"no constellation {str(name)!r}: give a file, or one of {', '.join([*FORMULAS, *own])}"
    )


def _from_model(path: Path) -> NamedPoints:
    try:
        state, description = read_stored(path)
        if description.get("kind") != "constellation":
            raise ValueError(f"{path} holds a {description.get('class')}, not a Constellation")
    except ValueError as error:
        raise ValueError(f"{error}; plain points go in a .npy, .npz, .mat or text file") from None
    with explained(path):
        settings, table = description["settings"], state["table"]
        points = torch.view_as_complex(table) if settings["layout"] == "parts" else table
        check_shape(tuple(points.shape))
        return NamedPoints(points, bool(settings["equal_energy"]), dict(description["trained_for"]))


def other_than_fsk(constellation: Constellation | None) -> Constellation | None:
    """The constellation, or None for FSK, which has faster likelihoods and more of them."""
    if not isinstance(constellation, Constellation | None):
        raise TypeError(
            f"constellation must be a Constellation, got {name_of(constellation)}; for a name or "
            "a file use Constellation.named"
        )
    return None if constellation is None or constellation.is_fsk else constellation


def constellation_in(likelihood: object) -> Constellation | None:
    """The constellation that a likelihood holds, at any depth."""
    return next((part for part in modules_in(likelihood) if isinstance(part, Constellation)), None)


def constellation_of(given: object, order: int | None) -> Constellation | None:
    """The constellation that the option's value stands for. The name fsk gives None."""
    if isinstance(given, str):
        return None if given == "fsk" else Constellation.named(given, order)
    if not isinstance(given, Constellation):
        raise ValueError(
            f"constellation must be a name, a file or a Constellation, got {name_of(given)}"
        )
    if order not in (None, given.order):
        raise ValueError(f"the constellation has order {given.order}, got {order}; leave it out")
    given.check_points()
    is_needlessly_wide = given.table.dtype == torch.float64 and not is_tracked(given.table)
    is_plain = type(given) is Constellation and not has_hooks(given)
    return copy.deepcopy(given).float() if is_needlessly_wide and is_plain else given


def name_by_points(constellation: Constellation | None) -> str:
    """A name from the points alone, so that a name, a file and an object make the same run."""
    if constellation is None or constellation.is_fsk:
        return "fsk"
    for name in FORMULAS:
        with torch.device("cpu"):
            known = Constellation(FORMULAS[name](constellation.order))
        if have_same_points(constellation, known):
            return name
    # The names fix the order in which the two are hashed, on which stored identities depend.
    digest = digest_of({"points": constellation.table, "scaling": constellation.has_equal_energy})
    return f"{constellation.order}x{constellation.dimensions}-{digest}"


def have_same_points(first: Constellation | None, second: Constellation | None) -> bool:
    """Whether both are constellations, and agree up to rounding."""
    if first is None or second is None or first.points.shape != second.points.shape:
        return False
    return bool((first.points.cpu() - second.points.cpu()).abs().max() < 1e-6)


def sketch_of(constellation: Constellation | None) -> list[float]:
    """A few numbers by which a model knows the points that it was trained for, up to rounding."""
    if constellation is None or constellation.is_fsk:
        return []
    parts = torch.view_as_real(constellation.points.detach().cpu()).flatten().double()
    directions = Draws("sketch", range(3), backend="torch").uniform("directions", len(parts))
    return ((directions.double() - 0.5) @ parts).tolist()
