"""Feeds give `train` its batches, simulated or from stored data.

A batch depends only on the seed, the step and the process, so that a run resumes exactly.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, Subset, default_collate

from twrc_torch._checks import name_of
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.chain import Frames, Link, noise_density
from twrc_torch.link.description import Description
from twrc_torch.link.fields import picked
from twrc_torch.link.options import Propagation
from twrc_torch.link.torch_state import forked_rng, seed_globally
from twrc_torch.receive.stopping import map_frames
from twrc_torch.storage.model_files import digest_of
from twrc_torch.training import datasets
from twrc_torch.training.datasets import Batch, FileFrames, batch_of, simulated

AS_RECORDED = math.inf  # the Eb/N0 at which stored frames get no noise added
Range = tuple[float, float]  # of Eb/N0 in dB
_MOST_FRAMES, _MOST_HELD_OUT, _SAMPLED = 2**24, 4096, 256  # _SAMPLED frames identify a dataset
_CPU = torch.device("cpu")


class Simulation:
    """Frames from the link's own channel, with an Eb/N0 drawn from a range."""

    def __init__(self, ebn0_range: Range) -> None:
        self.ebn0_range = ebn0_range

    def batch(self, link: Link, draws: Draws, first: int) -> Batch:
        """A training batch. `first` counts the frames that were trained on before these."""
        return simulated(link, self.ebn0_range, draws, link.traits.takes_mixed_n0)

    def validation_batch(self, link: Link, frames: range) -> Batch:
        draws = Draws(f"{link.seed} validation", frames, link.device, link.backend)
        return self.batch(link, draws, frames.start)

    def least_n0(self, transmitter: Any, crc: int) -> float:
        """The lowest noise density that training meets."""
        return noise_density(transmitter, self.ebn0_range[1], crc)


class Mixture(Simulation):
    """The frames take the channels of `mix` in turn. One with no range of Eb/N0 has `usual`."""

    def __init__(self, user_link: Description, mix: Sequence[dict[str, Any]], usual: Range) -> None:
        self.ranges = [entry.get("ebn0_range", usual) for entry in mix]
        super().__init__((min(map(min, self.ranges)), max(map(max, self.ranges))))
        channels = [user_link.replace(**vars(picked(x, Propagation))).channel() for x in mix]
        self._links = functools.cache(lambda link: [link.through(x) for x in channels])

    def batch(self, link: Link, draws: Draws, first: int) -> Batch:
        frames = []
        for number, frame in enumerate(draws.frames, start=first):
            place = number % len(self.ranges)
            alone = replace(draws, frames=range(frame, frame + 1))
            frames.append(simulated(self._links(link)[place], self.ranges[place], alone, True))
        if len({(frame["y"].shape, *frame) for frame in frames}) > 1:
            raise ValueError(
                "with unaligned, the channels of mix must give frames of one form: the same whole "
                "symbols of delay, offsets within a few tones, and clarke fading in all or in none"
            )
        return {name: torch.cat([frame[name] for frame in frames]) for name in frames[0]}


class StoredData:
    """Shuffles a dataset for every epoch, and holds its last tenth out for validation.

    Attributes:
        messages: how many a frame's bits hold: 2, or 1 for a lone terminal or the XOR.
        identity: its length and a digest of its frames, for the run's identity.
    """

    def __init__(
        self, dataset: Any, transmitter: Any, collate: Callable[..., Any] = default_collate
    ) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
            raise ValueError(
                "data must be a file or a dataset with an index, from which a run can resume; "
                f"got a {name_of(dataset)}. For a stream, use ReceiverTask in a Trainer"
            )
        if not 2 <= len(dataset) <= _MOST_FRAMES:
            raise ValueError(f"data must have 2 to {_MOST_FRAMES} frames, got {len(dataset)}")
        self.dataset, self.transmitter, self.collate = dataset, transmitter, collate
        self.held_out = min(math.ceil(len(dataset) / 10), _MOST_HELD_OUT)
        self.trained_on = len(dataset) - self.held_out
        training = Subset(dataset, range(self.trained_on))
        datasets.check_apart(training, Subset(dataset, range(self.trained_on, len(dataset))))
        self._order = functools.lru_cache(2)(self._shuffled)

        stride = 1 if isinstance(dataset, FileFrames) else math.ceil(len(dataset) / _SAMPLED)
        digest, self._least_n0 = hashlib.sha256(), math.inf
        for index in range(0, len(dataset), stride):
            sent = self._frames([index], _CPU, seed=index)
            held = {name: x for name, x in sent._asdict().items() if x is not None}
            digest.update(digest_of(held).encode())
            self._least_n0 = min(self._least_n0, float(held["n0"].min()))
        self.messages = sent.bits.shape[1]
        self.identity = f"{len(dataset)} frames:{digest.hexdigest()[:16]}"

    def __deepcopy__(self, _: object) -> "StoredData":
        return self  # callbacks that average copy the task, and need no second dataset

    def batch(self, link: Link, draws: Draws, first: int) -> Batch:
        places = [divmod(first + i, self.trained_on) for i in range(len(draws.frames))]
        indices = [int(self._order(link.seed, epoch)[at]) for epoch, at in places]
        return batch_of(link, self._frames(indices, link.device, draws.torch_seed("data")), 0.0)

    def validation_batch(self, link: Link, frames: range) -> Batch:
        draws = Draws("held out", frames, link.device, link.backend)
        return batch_of(link, self.replay(0.0, draws), 0.0)

    def least_n0(self, transmitter: Any, crc: int) -> float:
        return self._least_n0

    def replay(self, n0: float, draws: Draws) -> Frames:
        """Held-out frames. Those with less noise than `n0` get what they lack."""
        indices = [self.trained_on + frame % self.held_out for frame in draws.frames]
        sent = self._frames(indices, draws.device, seed=indices[0])
        assert sent.n0 is not None
        deviation = (n0 - sent.n0).clamp_min(0).sqrt()
        deviation = deviation.view(*deviation.shape, *[1] * (sent.y.dim() - deviation.dim()))
        noise = draws.normal("added noise", *sent.y.shape[1:]) * deviation
        y = sent.y + (noise if sent.y.is_complex() else math.sqrt(2) * noise.real)
        return sent._replace(y=y, n0=sent.n0.clamp_min(n0))

    def _shuffled(self, seed: int | str, epoch: int) -> Tensor:
        words = Draws(f"{seed} epoch {epoch}", range(1)).words("order", self.trained_on)
        return words[0].argsort(stable=True)

    def _frames(self, indices: list[int], device: torch.device, seed: int) -> Frames:
        """Those items as checked frames on the device, with their N0."""
        with forked_rng(_CPU):
            seed_globally(seed, _CPU)  # a dataset may augment its frames
            batch = self.collate([self.dataset[index] for index in indices])
        batch = map_frames(functools.partial(_uploaded, device), batch)
        sent, n0 = datasets.frames_of(batch, self.transmitter)
        return sent._replace(n0=n0)  # type: ignore[arg-type]


Feed = Simulation | StoredData


def _uploaded(device: torch.device, x: Tensor) -> Tensor:
    """Copies to the device. From pinned memory, a copy to a running GPU needs no wait."""
    if device.type == "cuda" and x.is_cpu and torch.cuda.is_initialized():
        x = x.pin_memory()
    return x.to(device, non_blocking=device.type == "cuda")
