"""A transmitter as the variables of a file: its positions, points and LDPC matrix."""

from typing import Any

import numpy as np
import torch

from twrc_torch._allowed import MAX_N
from twrc_torch._checks import check_indices
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.parity_checks import check_size, from_ones
from twrc_torch.demodulation.points import other_than_fsk
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.modulation.point_tables import is_shape_of_points
from twrc_torch.signals.contents import Contents, Place

POINTS, IS_AWGN = "constellation", "is_awgn"
POSITIONS = ("positions", "second_positions")
_MATRIX, _MESSAGE = ("h_rows", "h_columns", "h_shape"), "h_message"


def variables_of(transmitter: Any) -> dict[str, np.ndarray]:
    senders = transmitters_in(transmitter)
    variables = {
        name: x.positions.cpu().numpy() for name, x in zip(POSITIONS, senders, strict=False)
    }
    if isinstance(code := senders[0].encoder, LDPCCode):
        ones = code.parity_check_matrix.tocoo()
        variables |= zip(_MATRIX, (ones.row, ones.col, np.array(ones.shape)), strict=True)
        if code.has_chosen_positions:
            variables[_MESSAGE] = code.message_positions.cpu().numpy()
    return variables


def message_positions_in(contents: Contents) -> dict[str, Any]:
    """As an option, if the file states them."""
    stored = contents.read(_MESSAGE)
    if stored is None:
        return {}
    check_indices(_MESSAGE, torch.from_numpy(stored.real.astype(np.float64).ravel()), MAX_N)
    return {"message_positions": stored.real.ravel().astype(int).tolist()}


def code_in(contents: Contents) -> LDPCCode | None:
    arrays = [contents.read(name) for name in _MATRIX]
    if all(x is None for x in arrays):
        return None
    rows, columns, shape = (np.empty(0) if x is None else x.real.ravel() for x in arrays)
    if len(shape) != 2 or len(rows) != len(columns) or not np.isfinite(shape).all():
        raise ValueError(
            "an LDPC code needs h_rows and h_columns of one length, and h_shape of 2; got "
            f"{len(rows)}, {len(columns)} and {len(shape)} numbers"
        )
    sizes = int(shape[0]), int(shape[1])
    check_size(*sizes)
    for name, places, size in zip(_MATRIX, (rows, columns), sizes, strict=False):
        check_indices(name, torch.from_numpy(places.astype(np.float64)), size)
    return LDPCCode(from_ones(rows.astype(int), columns.astype(int), sizes))


def points_in(contents: Contents) -> Constellation | None:
    """Stored as [2, M, D], with the axes reversed in a .mat file."""

    def in_our_order(place: Place) -> tuple[int, ...]:
        return place.shape[::-1] if place.file.is_matlab else place.shape

    def fits(place: Place) -> bool:
        return len(place.shape) == 3 and is_shape_of_points(in_our_order(place))

    if (place := contents.locate(POINTS, fits)) is None:
        return None
    if not fits(place):
        contents.pass_over(place, f"its shape {in_our_order(place)} is not (2, M, D)")
        return None
    try:
        constellation = Constellation(place.read().T if place.file.is_matlab else place.read())
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    vars(constellation)["__name__"] = "of the file"  # for the title
    return constellation


def refuse_waveform(constellation: Constellation | None) -> None:
    if other_than_fsk(constellation):
        raise ValueError(
            "a constellation other than FSK has no waveform, since the front end synchronises by "
            "tones; use matched-filter outputs, in an .npz, .npy or .mat file"
        )
