"""Counter-based random numbers.

What a frame draws depends only on the seed, the name of the stream and the frame's number, so
results do not change with the batch size or the number of workers.
"""

import collections
import hashlib
import math
import numbers
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from twrc_torch._torch_internals import in_backward_pass
from twrc_torch.kernels import backends
from twrc_torch.kernels.launch import launch

KERNEL_GRAIN = 2**17  # numbers that are worth a CPU thread
_WORD = 0xFFFFFFFF
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_recent_seeds = collections.deque[tuple[torch.Generator, int]](maxlen=1024)


def threefry(key: tuple[int, int], first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), on 32-bit words held in int64."""
    keys = (*key, key[0] ^ key[1] ^ 0x1BD11BDA)
    a, b = (first + keys[0]) & _WORD, (second + keys[1]) & _WORD
    for step in range(20):
        by = _ROTATIONS[step % 8]
        a = a + b
        b = ((b << by | b >> 32 - by) ^ a) & _WORD
        if step % 4 == 3:
            group = step // 4 + 1
            a, b = a + keys[group % 3], (b + (keys[(group + 1) % 3] + group)) & _WORD
    return a & _WORD, b


def _seed_from(generator: torch.Generator) -> int:
    """Draws a seed. It refuses a new one while a checkpoint repeats its forward pass.

    Torch rewinds only its global generator for that. With another, the gradient would be that of
    other fading and noise.
    """
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    if generator in (torch.default_generator, *torch.cuda.default_generators):
        return seed
    if not in_backward_pass():
        while (generator, seed) in _recent_seeds:  # it was rewound, so forget what came later
            _recent_seeds.pop()
        _recent_seeds.append((generator, seed))
    elif (generator, seed) not in _recent_seeds and generator in dict(_recent_seeds):
        raise RuntimeError(
            "a checkpoint cannot rewind this torch.Generator, so the gradient would be wrong; give "
            "the channel a seed in its place, or torch.default_generator"
        )
    return seed


@dataclass(frozen=True)
class Draws:
    """Random tensors whose first axis runs over the frames with the given numbers."""

    seed: str
    frames: range
    device: torch.device = torch.device("cpu")
    backend: str = "auto"

    @staticmethod
    def of(
        source: "Draws | torch.Generator | int", frames: int, device: torch.device, backend: str
    ) -> "Draws":
        """The draws that a caller's `generator` argument stands for."""
        if isinstance(source, Draws):
            return source
        if isinstance(source, torch.Generator):
            source = _seed_from(source)
        if not isinstance(source, numbers.Integral):
            raise TypeError(f"generator must be a torch.Generator or a seed, got {source!r}")
        return Draws(str(source), range(frames), device, backend)

    def branch(self, name: str) -> "Draws":
        """Independent numbers for the same frames."""
        return replace(self, seed=f"{self.seed}/{name}")

    def on_host(self) -> "Draws":
        """The same numbers, for those that Python needs: reading a GPU's would make it wait."""
        if self.device.type == "cpu":
            return self
        return replace(self, device=torch.device("cpu"), backend="auto")

    def torch_seed(self, stream: str) -> int:
        """A seed of 32 bits, as a CPU's torch.Generator takes. No two first frames share one."""
        return (self._key(stream)[0] + self.frames.start) & _WORD

    def words(self, stream: str, size: int) -> Tensor:
        """Uniform 32-bit integers [frames, size]."""
        if backend := self.kernels:
            return self._by_kernel(backend, "random_words", stream, size, torch.int64)
        return self._blocks(stream, size)[0]

    def bits(self, stream: str, size: int) -> Tensor:
        """Fair bits [frames, size], uint8."""
        if backend := self.kernels:
            return self._by_kernel(backend, "random_bits", stream, size, torch.uint8)
        words = self.words(stream, -(-size // 32))
        octets = words.to(torch.int32).view(torch.uint8)
        shifts = torch.arange(8, dtype=torch.uint8, device=self.device).unsqueeze(-1)
        return (octets.unsqueeze(1) >> shifts & 1).flatten(1).narrow(1, 0, size)

    def uniform(self, stream: str, *shape: int) -> Tensor:
        """Float32 in [0, 1), [frames, *shape]."""
        return ((self.words(stream, math.prod(shape)) >> 8) * 2.0**-24).float().unflatten(1, shape)

    def normal(self, stream: str, *shape: int) -> Tensor:
        """Circular Gaussians of unit variance, complex64 [frames, *shape]."""
        size = math.prod(shape)
        if backend := self.kernels:
            flat = self._by_kernel(backend, "random_normal", stream, size, torch.complex64)
            return flat.unflatten(1, shape)
        for_power, for_phase = self._blocks(stream, size)
        uniform = ((for_power >> 1).float() + 0.5) * 2.0**-31
        phase = for_phase.to(torch.int32).float() * (math.pi * 2.0**-31)
        return torch.polar(uniform.log().abs().sqrt(), phase).unflatten(1, shape)

    def origin(self, stream: str) -> tuple[int, int, int]:
        """What a kernel needs to draw a stream by itself: the key, and the first frame."""
        return (*self._key(stream), self.frames.start)

    @property
    def kernels(self) -> str | None:
        """The back end whose kernels draw the numbers, or None if torch does."""
        return backends.kernels_on(self.backend, self.device)

    def _key(self, stream: str) -> tuple[int, int]:
        digest = hashlib.sha256(f"{self.seed}/{stream}".encode()).digest()
        return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")

    def _blocks(self, stream: str, size: int) -> tuple[Tensor, Tensor]:
        """The generator's two words, each [frames, size], in plain torch."""
        frame = torch.arange(self.frames.start, self.frames.stop, device=self.device)
        return threefry(self._key(stream), frame[:, None], torch.arange(size, device=self.device))

    def _by_kernel(
        self, backend: str, kernel: str, stream: str, size: int, dtype: torch.dtype
    ) -> Tensor:
        """Draws [frames, size]. Each number, or each 32 bits, takes one block of the generator."""
        out = torch.empty(len(self.frames), size, dtype=dtype, device=self.device)
        counts = (-(-size // 32), size) if kernel == "random_bits" else (size,)
        origin, blocks = self.origin(stream), len(self.frames) * counts[0]
        launch(backend, kernel, out, *origin, *counts, items=blocks, grain=KERNEL_GRAIN)
        return out
