"""What a file states of its link, and whether its frames bear out the signature that it states.

A saved Matlab workspace may hold a variable that is named like an option but means something else.
So a variable is taken only if it fits.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import MAX_N, MAX_PREAMBLE, WITHOUT_GAINS, brief, check_rules, warn
from twrc_torch._checks import check_indices
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.model import SignalModel, signs_assumed_by
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.parity_checks import check_size, from_ones
from twrc_torch.link.fields import names_in, parse_option, picked
from twrc_torch.link.options import Framing, Modulation, Scenario, Topology
from twrc_torch.recordings.contents import Contents
from twrc_torch.recordings.file_options import Layout, Sampling
from twrc_torch.storage.array_files import Place
from twrc_torch.storage.files import check_format
from twrc_torch.storage.point_tables import is_shape_of_points
from twrc_torch.transmit.constellations import Constellation, constellation_of, other_than_fsk
from twrc_torch.transmit.transmitter import is_mask, transmitters_in

_SIZES = ("order", "k", "n")
_ONLY_OURS = ("crc", "unaligned", "tone_labels")  # another's variable of that name is no option
OF_THE_LINK = ("terminals", *_SIZES, "uncoded", "interleaver_seed", "signature", *_ONLY_OURS)
OF_RECORDINGS = ("sample_rate", *names_in(Layout))
POSITIONS = ("positions", "second_positions")
# A flag for one of these takes the place of what the file states for all of them.
_SYNONYMS = (
    {"samples_per_symbol", "symbol_rate"},
    {"carrier", "carrier_hz"},
    {"tone_spacing", "tone_spacing_hz"},
    {"preamble", "own_preambles", "preamble_tones", "second_preamble_tones"},
)
_POINTS, _IS_AWGN, _RICIAN, _ENERGIES = "constellation", "is_awgn", "rician_k", "mean_energies"
_MATRIX, _MESSAGE = ("h_rows", "h_columns", "h_shape"), "h_message"
_OPTION_GROUPS = (Topology, Framing, Modulation, Sampling, Layout)
_Choice = tuple[Place, Any]  # a variable, and the value that it gives an option

_WRONG_SIGNATURE = {  # by what was stated
    False: "the second terminal has a signature, which was not stated",
    True: "the signal lacks the signature that was stated",
}
_SPECTRUM = {  # the same, where decoding does not show it
    False: "the gains' spectrum has two peaks half a symbol rate apart; if that is a signature, "
    "give --signature, which csi blind and full need",
    True: "the gains' spectrum lacks the second peak that a signature makes; if there is none, "
    "give --no-signature",
}
_ENOUGH_SYMBOLS = 2**16
_LEAST_RISE, _SURE = 0.15, 7.0  # of a band over the middle one; and in standard errors
# Of both terminals' energy, that carries over to the next symbol. With less, the second may have a
# signature that is too weak to show.
_BOTH_STEADY = 0.7
_LEAST_SIGNAL = 1.6  # of the 2 that are sent; a late terminal's sign flips cancel it in the sum


def settle(
    contents: Contents,
    metadata: dict[str, Any],
    flags: dict[str, Any],
    names: Collection[str],
    fits: Callable[[dict[str, Any]], bool],
) -> dict[str, Any]:
    """Takes each option from the flags, else a recording's metadata, else the variables.

    Among variables it prefers sizes that `fits` accepts, and it warns of those that it passes over.
    """
    for version in (metadata.get("format_version"), contents.read("format_version")):
        if version is not None:
            check_format(contents.path, version)
    settings = {name: flags[name] for name in (*names_in(Framing), *names) if name in flags}
    settings |= {x: metadata[x] for x in _left_open(names, settings) if x in metadata}
    choices = {name: _choices(contents, name) for name in _left_open(names, settings)}
    chosen = {name: found[0] for name, found in choices.items() if found}
    others = {name: choice for name, choice in chosen.items() if name not in _SIZES}
    for sizes in _combinations({x: choices[x] for x in _SIZES if x in chosen}):
        if fits(settings | _values(others | sizes)):
            chosen = others | sizes
            break
    for name, found in choices.items():
        for place, value in found:
            if name in chosen and chosen[name][0] is place:
                if not place.file.is_generated:
                    contents.taken[place.name] = f"{place.name}={_shown(value)}"
            elif name not in chosen:
                contents.pass_over(place, f"{name} {_shown(value)} does not fit the signal")
            elif value != chosen[name][1] and place.file is chosen[name][0].file:
                taken = f"{chosen[name][0].name}={_shown(chosen[name][1])}"
                contents.pass_over(place, f"it is {_shown(value)}, and {taken} was taken as {name}")
    return settings | _values(chosen)


def with_flags(flags: dict[str, Any], overriding: dict[str, Any]) -> dict[str, Any]:
    """The flags, with the `overriding` ones in place of themselves and of their synonyms."""
    return {name: flags[name] for name in _left_open(flags, overriding)} | overriding


def _left_open(names: Collection[str], given: Collection[str]) -> list[str]:
    """The names for which neither they nor a synonym is given."""
    closed = set(given).union(*(group for group in _SYNONYMS if group & set(given)))
    return [name for name in names if name not in closed]


def _values(chosen: dict[str, _Choice]) -> dict[str, Any]:
    return {name: value for name, (_, value) in chosen.items()}


def _shown(value: Any) -> str:
    return f"{len(value)} tones" if isinstance(value, tuple) else brief(value)


def _choices(contents: Contents, name: str) -> list[_Choice]:
    """The variables of that name that hold a valid value for the option."""
    group = next(x for x in _OPTION_GROUPS if name in names_in(x))
    choices = []
    for place in contents.candidates(name):
        if name in _ONLY_OURS and not place.file.is_generated:
            continue
        try:
            if place.size > (MAX_PREAMBLE if name.endswith(("tones", "labels")) else 1):
                raise ValueError(f"{name} cannot have shape {place.shape}")
            value = place.read().squeeze().tolist()
            value = int(value) if value in (0, 1) else value  # so that 1.0 can be a switch
            choices.append((place, parse_option(group, name, value)))
        except (ValueError, TypeError) as error:
            if place.file.is_generated:
                raise ValueError(f"{place}: {error}") from None
            contents.pass_over(place, str(error))
    return choices


def _combinations(choices: dict[str, list[_Choice]]) -> list[dict[str, _Choice]]:
    """Each way to choose among the variables, first those that leave out the fewest.

    A variable that this package wrote is never left out.
    """
    options = [x if x[0][0].file.is_generated else [*x, None] for x in choices.values()]
    combinations = [
        {name: choice for name, choice in zip(choices, taken, strict=True) if choice}
        for taken in itertools.product(*options)
    ]
    return sorted(combinations, key=len, reverse=True)


def variables_of(model: SignalModel, transmitter: Any) -> dict[str, Any]:
    """What a receiver must know of the signal model and the transmitter, for a file to state."""
    variables: dict[str, Any] = {}
    kind = model.fading.kind
    if model.constellation is not None:
        variables[_POINTS] = model.constellation.points.cpu().to(torch.complex64).numpy()
        variables[_IS_AWGN] = kind == "awgn"
    elif model.impairments == Impairments():  # or the law would promise more than holds
        variables |= {_IS_AWGN: True} if kind == "awgn" else {}
        factors = {"unit": math.inf, "rician": model.fading.rician_factor}
        variables |= {_RICIAN: factors[kind]} if kind in factors else {}
    if model.energy != (1, 1):
        variables[_ENERGIES] = np.array(model.energy)
    senders = transmitters_in(transmitter)
    for name, sender in zip(POSITIONS, senders, strict=False):
        variables[name] = sender.positions.cpu().numpy()
    if isinstance(code := senders[0].encoder, LDPCCode):
        ones = code.parity_check_matrix.tocoo()
        variables |= zip(_MATRIX, (ones.row, ones.col, np.array(ones.shape)), strict=True)
        if code.has_chosen_positions:
            variables[_MESSAGE] = code.message_positions.cpu().numpy()
    return variables


def numbers_of_model(model: SignalModel) -> dict[str, Any]:
    """What even a recording's metadata can state of the model, unless it is the default."""
    numbers = {x: getattr(model, x) for x in ("terminals", "signature", "unaligned", "crc")}
    return {name: x for name, x in numbers.items() if x != getattr(Scenario, name)}


def is_punctured_by_us(contents: Contents, positions: np.ndarray) -> bool:
    """Whether `generate` wrote the positions with `puncture`, so that they may lack bit 0."""
    places = contents.candidates(POSITIONS[0])
    n = places[0].file.places.get("n") if places and places[0].file.is_generated else None
    return n is not None and bool(np.all(n.read() > positions.size))  # n counts unsent bits too


def zero_based(
    positions: np.ndarray, k: int, length: int, base: int | None, may_lack_zero: bool
) -> Tensor:
    """Turns positions that count from 0 or from 1 into indices. A mask stays a mask.

    If neither `base` nor their range tells, they count from 1 if they then hold all of the turbo
    code's systematic bits, unless they are known to be ours and `may_lack_zero`.
    """
    if positions.squeeze().ndim != 1 or positions.dtype.kind == "c":
        raise ValueError(
            f"positions must be a vector of indices, got {positions.dtype} {positions.shape}"
        )
    values = torch.from_numpy(positions.ravel().astype(np.float64))
    if is_mask(values, length):
        return values.bool()
    if base is None:
        bases = [b for b in (0, 1) if values.min() >= b and values.max() < length + b] or [0]
        base = bases[0]
        if len(bases) == 2 and not may_lack_zero:
            doubt = "positions could count from 0 or from 1; give --positions-base"
            base, systematic = 1, 3 * torch.arange(k)
            if not torch.isin(systematic + 1, values).all():
                raise ValueError(doubt)
            # Counted from 0, they would lack just one systematic bit, or no parity bit.
            if any(torch.isin(x, values).all() for x in (systematic[1:], systematic + 2)):
                warn(f"{doubt}. They are taken to count from 1")
    check_indices(f"positions, less their base {base},", values - base, length)
    return values.long() - base


def message_positions_in(contents: Contents) -> dict[str, Any]:
    """The option `message_positions`, if the file states them."""
    stored = contents.read(_MESSAGE)
    if stored is None:
        return {}
    check_indices(_MESSAGE, torch.from_numpy(stored.real.astype(np.float64).ravel()), MAX_N)
    return {"message_positions": stored.real.ravel().astype(int).tolist()}


def code_in(contents: Contents) -> LDPCCode | None:
    """The LDPC code whose parity checks the file holds, if it does."""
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


def points_stated(contents: Contents, flags: dict[str, Any]) -> dict[str, Any]:
    """The constellation of the flags, or else of the file, as an option. None stands for FSK."""
    if "constellation" not in flags:
        return {"constellation": other_than_fsk(_points_in(contents))}
    stated = settle(contents, {}, flags, ["order"], lambda _: True)
    order = picked(stated, Framing).order if "order" in stated else None
    points = constellation_of(picked(flags, Modulation).constellation, order)
    return {"constellation": other_than_fsk(points)}


def model_stated(
    contents: Contents, sent: SignalModel, settings: dict[str, Any], flags: Collection[str]
) -> SignalModel:
    """The signal model, with the points that were `sent`.

    One terminal has no signature and no ratio of energies, whatever a file states.
    """

    def generated(name: str) -> np.ndarray | None:
        places = [x for x in contents.candidates(name) if x.file.is_generated]
        return places[0].read().real.ravel() if places else None

    terminals, signal = picked(settings, Topology).terminals, picked(settings, Modulation)
    is_signed = (terminals == 2 or "signature" in flags) and signal.signature
    model = sent._replace(
        terminals=terminals, signature=is_signed, unaligned=signal.unaligned, crc=signal.crc
    )
    check_command("decode", model, n0="n0" in flags)
    if terminals == 2 and (energy := generated(_ENERGIES)) is not None:
        model = model._replace(energy=parse_option(Scenario, "energy", energy.clip(1e-6)))
    if (factor := generated(_RICIAN)) is not None and factor.size == 1:
        law = Fading("unit") if factor == math.inf else Fading("rician", factor.item())
        return model._replace(fading=law)
    is_awgn = contents.read(_IS_AWGN, lambda place: place.size == 1)
    is_one = is_awgn is not None and is_awgn.ravel().tolist() == [1]
    return model._replace(fading=Fading("awgn")) if is_one else model


def _points_in(contents: Contents) -> Constellation | None:
    """The file's points, stored as [2, M, D], with the axes reversed in a .mat file."""

    def in_our_order(place: Place) -> tuple[int, ...]:
        return place.shape[::-1] if place.file.is_matlab else place.shape

    def fits(place: Place) -> bool:
        return len(place.shape) == 3 and is_shape_of_points(in_our_order(place))

    if (place := contents.locate(_POINTS, fits)) is None:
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


def check_command(command: str, model: SignalModel, **options: Any) -> None:
    """Checks the rules that join the model to a command and its own options."""
    signal = {"unaligned": model.unaligned, "terminals": model.terminals}
    check_rules({"command": command, **signal, **options})


def check_form(model: SignalModel, is_recording: bool) -> None:
    """A recording cannot hold points other than FSK, nor matched filters unaligned terminals."""
    if model.unaligned and not is_recording:
        raise ValueError("unaligned needs samples, as in a SigMF, WAV or raw recording")
    if is_recording and not model.is_fsk:
        raise ValueError(
            "a constellation other than FSK has no waveform, since the front end synchronises by "
            "tones; use matched-filter outputs, in an .npz, .npy or .mat file"
        )


class SignatureEvidence:
    """Whether FSK frames have a signature, as far as slow fading shows it.

    The sum of y over the tones holds the first gain near the frequency 0. It holds the second there
    too or, with a signature, near half a cycle a symbol. Between them is only noise.
    """

    def __init__(self, model: SignalModel) -> None:
        self._terminals, self._is_stated = model.terminals, model.signature
        self._may_have_one = model.terminals == 2 and model.is_fsk and not model.unaligned
        self._power, self._bins = torch.zeros(2, 3, dtype=torch.float64)  # low, middle and high
        self._carried = self._signal = 0.0

    def add(self, y: Tensor, n0: Tensor) -> None:
        """Takes in frames [frames, symbols, M] at about unit energy, and their N0 [frames, 1]."""
        if self._may_have_one and len(y) and self._bins.sum() < _ENOUGH_SYMBOLS:
            sums = y.sum(-1)
            spectra = power_of(torch.fft.fft(sums)).double()
            spectra = spectra / spectra.mean(-1, keepdim=True).clamp_min(1e-300)
            cycles = torch.fft.fftfreq(y.shape[1]).abs()
            band = (cycles > 1 / 8).long() + (cycles > 3 / 8)
            self._power.index_add_(0, band, spectra.sum(0))
            self._bins += band.bincount(minlength=3) * len(y)
            self._carried += float((sums[:, 1:] * sums[:, :-1].conj()).mean(-1).abs().sum())
            signal = (power_of(sums) - y.shape[-1] * n0).mean(-1)
            self._signal += float(signal.sum().clamp_min(_LEAST_SIGNAL * len(y)))

    @property
    def seen(self) -> bool | None:
        """Whether the frames have one; None if they do not say, as in fading with no memory."""
        low, middle, high = self._power / self._bins
        doubt = _SURE * (1 / self._bins[0] + 1 / self._bins[1]).sqrt()
        raised, level = middle * (1 + _LEAST_RISE + doubt), middle * (1 + doubt / 2)
        if low > raised and high > raised:
            return True
        if low > raised and high < level and self._carried > _BOTH_STEADY * self._signal:
            return False
        return None

    def warnings(self) -> Iterator[str]:
        """Yields a warning if the frames contradict what was stated."""
        if self.seen not in (None, self._is_stated):
            yield _SPECTRUM[self._is_stated]

    def guesses(
        self, scenario: Scenario, likelihood: object
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        """Why that receiver may have failed, each with the flags that would then mend it."""
        is_named = scenario.demapper is None and scenario.module is None
        blind: dict[str, Any] = {} if scenario.csi == "blind" else {"csi": "blind"}
        if (scenario.decoder, scenario.code) == ("xor", "turbo"):
            blind["decoder"] = "joint"
        matters = self.seen or signs_assumed_by(likelihood) is not None
        if self._terminals == 2 and self.seen != self._is_stated and matters:
            flags: dict[str, Any] = {"signature": not self._is_stated}
            if self._is_stated and scenario.csi == "blind" and scenario.decoder != "xor":
                flags |= {"csi": "none"} if scenario.decoder == "separate" else {"decoder": "xor"}
            if self.seen and is_named and scenario.csi in WITHOUT_GAINS:
                flags |= blind
            yield _WRONG_SIGNATURE[self._is_stated], flags
        if self._is_stated and is_named and scenario.csi == "none":
            yield "csi none gains nothing from the signature", blind
