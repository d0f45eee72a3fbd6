"""A batch: a dict of tensors, with the frames on their first axis."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from twrc_torch._checks import check_indices
from twrc_torch._randomness import Draws
from twrc_torch.evaluation.link import Frames, Link, xor_of
from twrc_torch.parts.boundary import call_transmitter
from twrc_torch.protocols import Observation

Batch = dict[str, Any]


def batch_of(link: Link, sent: Frames, n0: float | Tensor) -> Batch:
    """With only what `csi` allows of the gains, and `bits` only if it has every terminal's."""
    y, n0, gains = link.observation(sent, n0)
    batch = {"y": y, "n0": n0, "gains": gains, "xor_bits": xor_of(sent.bits)}
    if sent.bits.shape[1] == link.terminals:
        batch |= {"bits": sent.bits, "tones": sent.tones}
    return {name: x for name, x in batch.items() if x is not None}


def simulated(link: Link, ebn0_range: tuple[float, float], draws: Draws, mixed: bool) -> Batch:
    """If `mixed`, each frame has its own Eb/N0; otherwise all have the first one's."""
    low, high = ebn0_range
    above_low = (high - low) * (draws if mixed else draws.on_host()).uniform("Eb/N0", 1)
    densities = link.noise_density(low) * 10 ** (-above_low / 10)
    n0 = densities if mixed else float(densities[0])
    return batch_of(link, link.send(n0, draws), n0)


def frames_of(batch: Any, transmitter: Any) -> tuple[Frames, float | Tensor]:
    """Checks a batch, and gives it with its N0. A lone XOR stands as the bits of one terminal."""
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
        tones = call_transmitter(transmitter, bits, False)
    return Frames(bits, tones, y, gains), n0


def observation_of(batch: Batch) -> Observation:
    y, n0 = batch["y"], batch["n0"]
    if isinstance(n0, Tensor) and n0.dim() == 1:
        n0 = n0.unsqueeze(-1).to(y.real.dtype)
    return Observation(y, n0, batch.get("gains"))
