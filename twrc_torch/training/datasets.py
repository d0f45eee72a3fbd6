"""Frames for a DataLoader, simulated or from a file. A batch is a dict with the frames first."""

import bisect
import copy
from collections.abc import Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, Unpack, cast

import torch
from torch import Tensor, nn
from torch.utils.data import ConcatDataset, Dataset, Subset

from twrc_torch._allowed import MAX_FRAMES, check_integer, warn
from twrc_torch._checks import check_indices
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.coding.crc import with_crc
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.chain import Frames, Link, observation_of, xor_of
from twrc_torch.link.description import Runtime, describe
from twrc_torch.link.fields import names_in, picked, refuse_unknown, takes
from twrc_torch.link.keywords import InputKeywords, Numbers, SignalKeywords
from twrc_torch.link.objects import name_by_content
from twrc_torch.link.options import Detection, Framing, Modulation, Propagation, Topology
from twrc_torch.link.torch_state import isolated
from twrc_torch.link.vetting import is_another_code
from twrc_torch.protocols import Arrivals, TransmitterLike
from twrc_torch.receive.boundary import call_transmitter
from twrc_torch.receive.traits import Traits
from twrc_torch.recordings import receiving
from twrc_torch.recordings.collisions import stacked
from twrc_torch.recordings.file_options import INPUT_OPTIONS
from twrc_torch.recordings.frame_finder import Following
from twrc_torch.recordings.inputs import Input, Source, open_input
from twrc_torch.training.learner import trainable
from twrc_torch.training.recipe import Recipe
from twrc_torch.transmit.constellations import Constellation, have_same_points, other_than_fsk
from twrc_torch.transmit.transmitter import transmitters_in

Batch = dict[str, Any]
MAX_SAMPLES = 2**28  # of y, which is held in memory
_TRIED_SAMPLES = 2**20
_COMPARED_FRAMES = 2**17
_SIMULATED = (Topology, Framing, Modulation, Propagation)
_SENDING = {  # the attributes that describe a dataset's frames, with their types
    "transmitter": object,
    "terminals": int,
    "constellation": Constellation,
    "signature": bool,
    "unaligned": bool,
    "crc": int,
}


def batch_of(link: Link, sent: Frames, n0: float | Tensor) -> Batch:
    """The frames as a batch. It has `gains` as far as `csi` allows, and `bits` if all are known."""
    y, n0, gains = link.observation(sent, n0)
    batch = {"y": y, "n0": n0, "gains": gains, "xor_bits": xor_of(sent.bits)}
    batch |= gains._asdict() if isinstance(gains, Arrivals) else {}
    if sent.bits.shape[1] == link.terminals:
        batch |= {"bits": sent.bits, "tones": sent.tones}
    return {name: x for name, x in batch.items() if x is not None}


def simulated(link: Link, ebn0_range: tuple[float, float], draws: Draws, mixed: bool) -> Batch:
    """Draws a batch. If `mixed`, each frame has its own Eb/N0; otherwise all have the first's."""
    low, high = ebn0_range
    above_low = (high - low) * (draws if mixed else draws.on_host()).uniform("Eb/N0", 1)
    densities = link.noise_density(low) * 10 ** (-above_low / 10)
    n0 = densities if mixed else float(densities[0])
    return batch_of(link, link.send(n0, draws), n0)


def frames_of(batch: Any, transmitter: Any) -> tuple[Frames, float | Tensor]:
    """Checks a batch, and returns its frames and N0. A lone XOR stands as one terminal's bits."""
    keys = set(batch) if isinstance(batch, Mapping) else set()
    if not {"y", "n0"} <= keys or not {"bits", "xor_bits"} & keys:
        given = f"the keys {', '.join(map(str, batch))}" if keys else f"a {type(batch).__name__}"
        raise ValueError(f"a frame must be a dict with y, n0, and bits or xor_bits; got {given}")
    name = "bits" if "bits" in keys else "xor_bits"
    (y, n0, gains), bits, k = observation_of(batch), batch[name], transmitter.k
    if bits.shape not in ((len(y), k), (len(y), 1, k), (len(y), 2, k)):
        raise ValueError(
            f"{name} of {len(y)} frames must have shape [{len(y)}, {k}] or [{len(y)}, 2, {k}], "
            f"got {list(bits.shape)}"
        )
    bits, tones = bits.reshape(len(y), -1, k), batch.get("tones")
    if tones is None:
        check_indices(name, bits, 2)
        bits = bits.to(torch.uint8)
        tones = call_transmitter(transmitter, bits)
    return Frames(bits, tones, y, gains), n0


class SimulatedFrames(Dataset):
    """Frames that are drawn when they are asked for. One depends only on `seed` and its index.

    An item has `y` [symbols, D], `n0` [1], `xor_bits` [k], `bits` [terminals, k], `tones`
    [terminals, symbols] and, as far as `csi` allows, `gains` [symbols, terminals]. With
    `unaligned`, y holds samples and the item has the other fields of `Arrivals` too.

    Args:
        frames: the length.
        ebn0_range: each frame draws its Eb/N0 in dB uniformly from this.
        csi: what an item says of the gains.
        transmitter: takes the place of the options for the signal.
        decoder: with "separate" each terminal has its own interleaver.
        seed: selects the frames. Frames for validation need another seed than those for training.

    >>> from twrc_torch import SimulatedFrames
    >>> SimulatedFrames(100, order=8, k=40, n=90)[7]["y"].shape
    torch.Size([30, 8])
    """

    @takes(_SIMULATED)
    def __init__(
        self,
        frames: int = 10_000,
        *,
        ebn0_range: Numbers = (8, 20),
        csi: str = "none",
        transmitter: TransmitterLike | Sequence[TransmitterLike] | None = None,
        decoder: str = "xor",
        seed: int = 0,
        **options: Unpack[SignalKeywords],
    ) -> None:
        refuse_unknown(options, names_in(*_SIMULATED))
        if trainable(points := options.get("constellation")):
            warn(
                "SimulatedFrames keeps the constellation as it is now, and gives it no gradient; "
                "to learn its points use train"
            )
            fixed = cast(Constellation, copy.deepcopy(points))
            options["constellation"] = fixed.requires_grad_(False)
        parts = {"transmitter": transmitter, "receiver": _no_receiver}
        self._frames = range(check_integer("frames", frames, 1, MAX_FRAMES))
        self._ebn0_range = picked({"ebn0_range": ebn0_range}, Recipe).ebn0_range
        (description,) = describe({**options, **parts, "seed": seed, "device": "cpu"})
        self._link = description.replace(decoder=decoder).bare_link()
        self._link.csi = Detection(csi).csi
        self._link.settle_traits(draws_globally=len(description.objects) > 1)  # an own part may
        self._link.seed = f"{self._link.seed} dataset"
        self.transmitter, self.constellation = self._link.transmitter, self._link.constellation
        self.signature, self.unaligned = self._link.signature, self._link.unaligned
        self.terminals, self.crc = self._link.terminals, self._link.crc
        for role in ("transmitter", "constellation"):  # training moves these two to its device
            if isinstance(part := getattr(self, role), nn.Module) and not trainable(part):
                setattr(self._link, role, copy.deepcopy(part).cpu())

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: int) -> Batch:
        link, number = self._link, self._frames[index]
        with isolated(link.device), torch.no_grad():
            draws = link.draws(0, range(number, number + 1))
            batch = simulated(link, self._ebn0_range, draws, mixed=False)
        batch["n0"] = torch.tensor([[batch["n0"]]], dtype=torch.float32, device="cpu")
        return {name: x[0].clone() for name, x in batch.items()}  # a channel may reuse its buffer


def _no_receiver(y: Tensor, n0: float, gains: Tensor | None) -> Tensor:
    """Fills the receiver's place in a link that only sends."""
    raise NotImplementedError


def check_apart(training: object, validation: object) -> None:
    """Refuses two SimulatedFrames that give the same frames, also within Subsets or joined."""
    trained = {(x._link.seed, number): x for x, number in _simulated_in(training)}
    for x, number in _simulated_in(validation):
        if (twin := trained.get((x._link.seed, number), x)) is not x:
            reason = "two SimulatedFrames have the same seed; give one another, such as seed=1"
            if torch.equal(twin[number]["y"], x[number]["y"]):
                raise ValueError(f"the validation frames are also training frames, since {reason}")
            warn(f"validation repeats the draws of training, since {reason}")
            return


def _simulated_in(dataset: object) -> Iterator[tuple[SimulatedFrames, int]]:
    """For each item that comes from a SimulatedFrames, that dataset and the index there."""
    known = isinstance(dataset, SimulatedFrames | Subset | ConcatDataset)
    for index in range(min(len(cast(Sized, dataset)), _COMPARED_FRAMES) if known else 0):
        source = dataset
        while isinstance(source, Subset | ConcatDataset):
            if isinstance(source, Subset):
                index, source = int(source.indices[index]), source.dataset
            else:
                part = bisect.bisect_right(ends := source.cumulative_sizes, index)
                source, index = source.datasets[part], index - [0, *ends][part]
        if isinstance(source, SimulatedFrames):
            yield source, index


class FileFrames(Dataset):
    """The frames of any file that `decode_file` reads, if it has the true `bits` or `xor_bits`.

    An item has `y` [symbols, M], `n0` [1] and `xor_bits` [k]; `bits` [2, k] if the file has both
    messages; and `gains` [symbols, 2] as far as `csi` allows. As in `decode_file`, N0 is estimated
    if it is not given, and each frame is scaled to a mean energy of 1. An array from
    `generate_file` has that scale already.

    Args:
        file: a recording or an array file.
        csi: what an item says of the gains.
        options: those of `decode_file` that say how to read the file, such as `k` or `side`.

    Attributes:
        transmitter: the one that the file and the options describe.
        constellation: likewise; None for FSK.
        terminals: how many were sending.
        crc: how many of the k bits are a check.

    >>> import tempfile
    >>> from twrc_torch import FileFrames, generate_file
    >>> file = generate_file(k=40, n=80, frames=3, out=f"{tempfile.mkdtemp()}/frames.npz")
    >>> frames = FileFrames(file)
    >>> len(frames), frames[0]["y"].shape
    (3, torch.Size([40, 4]))
    """

    @takes(INPUT_OPTIONS)
    def __init__(
        self, file: str | Path, *, csi: str = "none", **options: Unpack[InputKeywords]
    ) -> None:
        refuse_unknown(options, names_in(*INPUT_OPTIONS))
        flags = {name: value for name, value in options.items() if value is not None}
        self.path = Path(file).expanduser()
        with open_input(self.path, flags, "auto") as given:
            self.transmitter, self.terminals = given.transmitter, given.terminals
            self.constellation, self.signature = given.model.constellation, given.model.signature
            self.unaligned, self.crc = given.model.unaligned, given.model.crc
            self._arrays = _read(given, Detection(csi).csi)
            if self.constellation is None and not self.unaligned:
                self._warn_of_foreign_bits()

    def __len__(self) -> int:
        return len(self._arrays["y"])

    def __getitem__(self, index: int) -> Batch:
        return {name: x[index].clone() for name, x in self._arrays.items()}

    def _warn_of_foreign_bits(self) -> None:
        """Warns if y says nothing of the bits' tones.

        With another interleaver the labels would be noise, and training would not complain.
        """
        tried = max(_TRIED_SAMPLES // self._arrays["y"][0].numel(), 1)
        power = power_of(self._arrays["y"][:tried]).flatten(0, 1)
        bits = self._arrays.get("bits", self._arrays["xor_bits"].unsqueeze(1))[:tried]
        truth = xor_of(call_transmitter(self.transmitter, bits)).flatten()
        top = power.topk(2)
        (first, second), runner_up = top.indices.T, top.values[:, 1]

        # What y says of a lone terminal's tone, of the XOR of two, and of whether they are one.
        def agreements(tones: Tensor) -> Tensor:
            shared = runner_up < runner_up.median()
            return torch.stack([first == tones, first ^ second == tones, shared == (tones == 0)])

        lead = (agreements(truth).sum(1) - agreements(truth.roll(1)).sum(1)).max()
        if len(truth) >= 1000 and lead < 3 * len(truth) ** 0.5:
            warn(
                f"the bits in {self.path} do not seem to belong to its y; check k, n, positions "
                "and the axes"
            )


def _read(given: Input, csi: str) -> dict[str, Tensor]:
    """All of the file's frames, scaled as for decoding, under the keys of a batch."""
    truth, transmitter = given.truth(prefer_messages=True), given.transmitter
    if truth is None:
        raise ValueError(f"training needs the variable bits or xor_bits, which {given.path} lacks")
    most = MAX_SAMPLES // (transmitter.symbols * given.dimensions)
    if truth.frames > most:
        raise ValueError(
            f"a file may hold at most {most} such frames to train on; {given.path} has "
            f"{truth.frames}"
        )
    judge = receiving.FileReceiver.of(given, {}, Runtime(device="cpu")) if given.basebands else None
    gains, pieces, found = given.gains(csi), list[Batch](), 0
    for y, n0, _, told in Source(given, Following(csi != "full", carrier=False), judge):
        arrays = told or _levelled(given, y, n0, receiving.next_gains(gains, len(y), csi))
        found += len(y)
        if found <= truth.frames:
            bits = with_crc(truth.take(len(y)), given.model.crc)
            both = bits if bits.shape[1] == 2 else None
            pieces.append(arrays | {"xor_bits": xor_of(bits), "bits": both})
    if found != truth.frames:
        raise ValueError(f"found {found} frames in {given.path}, but the bits of {truth.frames}")
    if truth.is_signed:
        warn(f"the bits in {given.path} are ±1; -1 is taken for a 1")
    receiving.check_gains_used(gains, found)
    names = [name for name, x in pieces[0].items() if x is not None]
    if given.model.unaligned:
        frames = ((x, i) for x in pieces for i in range(len(x["y"])))
        return stacked([{name: x[name][i] for name in names} for x, i in frames])
    return {name: torch.cat([piece.pop(name) for piece in pieces]) for name in names}


def _levelled(given: Input, y: Tensor, n0: Tensor | None, gains: Tensor | None) -> Batch:
    """Matched-filter outputs, scaled as for decoding."""
    levels = receiving.levels_of(y, given.model, n0, gains)
    if given.has_scale and given.is_generated:
        levels = levels._replace(energy=torch.ones_like(levels.energy))
    observation, _ = receiving.levelled(given, y, levels, gains)
    return observation._asdict()


def sending_of(dataset: Any) -> dict[str, Any]:
    """What a dataset's attributes say of its frames, also through a Subset or a ConcatDataset.

    One link decodes all of the frames. So the first part of a ConcatDataset speaks for it, and the
    parts must agree. A constellation of None stands for FSK.
    """
    inner = getattr(dataset, "dataset", None)
    parts = [sending_of(x) for x in ([inner] if inner else getattr(dataset, "datasets", ()))]
    agreed: dict[str, Any] = {}
    for name, value in (item for part in parts for item in part.items()):
        if not are_alike(agreed.setdefault(name, value), value):
            raise ValueError(
                f"joined datasets must have the same {name}, since one link decodes them all"
            )
    sending = parts[0] if parts else {}
    if not isinstance(dataset, Subset | ConcatDataset):
        sending.pop("terminals", None)  # a user's wrapper may add lone terminals' frames up
    if isinstance(dataset, SimulatedFrames | FileFrames):
        sending["constellation"] = None
    own = {name: getattr(dataset, name, None) for name in _SENDING}
    own = {name: x for name, x in own.items() if x is not None and isinstance(x, _SENDING[name])}
    return sending | own


def are_alike(first: Any, second: Any) -> bool:
    """Whether two values of `sending_of` agree. A user's own transmitter is not compared."""
    if first is second or isinstance(first, int):
        return bool(first == second)
    if isinstance(first, Constellation | None):
        first, second = other_than_fsk(first), other_than_fsk(second)
        return first is second or have_same_points(first, second)
    traits = Traits.of(first), Traits.of(second)
    if not all(x.stock.transmitter for x in traits):
        return True
    have_same_sizes = (first.k, first.order) == (second.k, second.order)
    if not (have_same_sizes and first.positions.cpu().equal(second.positions.cpu())):
        return False
    is_known = all(x.trusted.transmitter for x in traits)
    if not is_known or name_by_content(first) == name_by_content(second):
        return True
    senders = zip(transmitters_in(first), transmitters_in(second), strict=True)
    return not any(is_another_code(x.encoder, y.encoder, torch.device("cpu")) for x, y in senders)
