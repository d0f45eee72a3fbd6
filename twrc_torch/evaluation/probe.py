"""Identifies a link by what its parts do on fixed frames, up to rounding.

Probes are stored with runs, so what goes into one is part of the format.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._activity import doing
from twrc_torch._parts import name_of
from twrc_torch._randomness import Draws
from twrc_torch.evaluation.batch_sizes import MAX_BLOCK, block_size
from twrc_torch.evaluation.constants import ConstantsInUse
from twrc_torch.evaluation.held_numbers import Held, Holdings
from twrc_torch.evaluation.link import Frames, Link
from twrc_torch.evaluation.torch_state import forked_rng, seed_globally, torch_threads
from twrc_torch.parts.traits import is_trusted
from twrc_torch.receivers.evidence import metrics_of

StoredProbe = dict[str, Any]  # plain JSON
Sketch = list[list[float]]
_FRAMES = _SLICES = 16
_ROUNDING = 1e-4  # of the size of an output
_NUDGE, _NUDGES_ALLOWED = 1e-6, 10


class Probe(NamedTuple):
    """Sketches of the parts' outputs, the floats that their code used, and what they hold."""

    outputs: dict[str, Sketch]
    constants: list[float]
    held: dict[str, Held]

    def stored(self) -> StoredProbe:
        records = {path: held.record for path, held in self.held.items()}
        return {"outputs": self.outputs, "constants": self.constants, "held": records}


@doing("recording what the parts do")
@torch.no_grad()
def probe(link: Link, n0: float) -> Probe:
    """Every part's outputs at this noise density, and up to 3 dB worse, where decoding is hard."""
    before, constants = Holdings(link), ConstantsInUse()
    with forked_rng(link.device), torch_threads(1):  # threads would change the rounding
        outputs = _sketches(link, n0, constants)
        for worse in (1.25, 2):
            with contextlib.suppress(Exception):  # a part need only work where it is asked to
                more = _sketches(link, worse * n0, constants)
                outputs = {name: sketch + more[name] for name, sketch in outputs.items()}
        block = link.send(n0, _draws(link, n0, MAX_BLOCK)).y  # more frames, for rare events
        outputs["channel block"] = _sketch(block, block)
    return Probe(outputs, constants.values(), before.unchanged_in(Holdings(link)))


def difference(link: Link, stored: StoredProbe, now: Probe) -> str | None:
    """What the link does differently, if anything."""
    for name in now.outputs | stored["outputs"]:
        if not _agree(stored["outputs"].get(name, []), now.outputs.get(name, [])):
            role = name.split()[0]
            part = getattr(link.receiver if role == "likelihood" else link, role, link.receiver)
            return f"the {role} {name_of(part)} gives other outputs"
    for path, held in now.held.items():
        if not _is_as_stored(path, held, stored):
            return f"{path} has changed"
    then = stored["constants"]
    for verb, these, others in (
        ("uses", now.constants, then),
        ("no longer uses", then, now.constants),
    ):
        for x in these:
            if not any(math.isclose(x, y, rel_tol=_ROUNDING) for y in others):
                return f"its code {verb} the number {x:g}"
    return None


def _is_as_stored(path: str, held: Held, stored: StoredProbe) -> bool:
    """A path that only one of the two probes has may be a cache, or may have been renamed."""
    if "held" in stored:
        return path not in stored["held"] or held.matches(stored["held"][path])
    if path not in stored["numbers"] or held.weighted_sum is None:
        return True
    return math.isclose(held.weighted_sum, stored["numbers"][path], rel_tol=_NUDGE)


def _agree(then: Sketch, now: Sketch) -> bool:
    """A failing frame can amplify rounding without bound, so a slice may differ by a few times what
    a nudge of y moves it. But if one that the nudge moves is the same to the last bit, the
    arithmetic differs at most in rare last bits, and rounding explains little.
    """
    if len(then) != len(now):
        return False
    (old, size, moved), (new, _, moves) = np.transpose(then), np.transpose(now)
    change, nudge = abs(old - new), np.maximum(moved, moves)
    same_arithmetic = ((change <= 1e-12 * size) & (nudge > _NUDGE / 10 * size)).any()
    rounding, nudges = _ROUNDING * size, _NUDGES_ALLOWED * nudge
    allowed = _NUDGE * size + np.minimum(rounding, nudges) if same_arithmetic else rounding + nudges
    return bool((change <= allowed).all())


def _draws(link: Link, n0: float, most: int) -> Draws:
    """Other frames for every noise density."""
    frames = min(block_size(link.transmitter.symbols, link.transmitter.order), most)
    return Draws(f"probe {frames} at {n0:.6g}", range(frames), link.device, link.backend)


def _sketches(link: Link, n0: float, constants: ConstantsInUse) -> dict[str, Sketch]:
    seed_globally(0, link.device)
    with constants:
        sent = link.send(n0, _draws(link, n0, _FRAMES))
        nudged_frames = sent._replace(y=_nudged(sent.y))
        exact = dict(_outputs(link, sent, n0))
    nudged = dict(_outputs(link, nudged_frames, n0))
    return {name: _sketch(x, nudged[name]) for name, x in exact.items()}


def _outputs(link: Link, sent: Frames, n0: float) -> Iterator[tuple[str, Tensor]]:
    """Each name starts with the role of the part."""
    seed_globally(1, link.device)
    yield "transmitter", sent.tones
    yield "channel y", sent.y.clone()
    if (gains := link.observation(sent, n0)[2]) is not None:
        yield "channel gains", gains.clone()
    if link.loop is None:
        yield "receiver", link.llrs(sent, n0).clone()
        return
    evidence = link.evidence(sent, n0)
    metrics = {"likelihood": metrics_of(evidence).flatten(2)}
    if not link.traits.trusted.likelihood:  # a stock one's table may be huge
        metrics["likelihood table"] = link.table(sent, n0).flatten(2)
    yield from ((name, x - x.amax(-1, keepdim=True)) for name, x in metrics.items())
    if not is_trusted(link.loop):  # a stock one is known by its options
        history = link.loop(evidence, history=True).history
        yield "receiver by frame", history
        yield "receiver by iteration", history.transpose(0, 1)


def _noise(stream: str, size: int, device: torch.device) -> Tensor:
    period = Draws("probe", range(1), device).normal(stream, 65_537)[0].real * math.sqrt(2)
    return period.repeat(-(-size // len(period)))[:size]


def _nudged(y: Tensor) -> Tensor:
    if not (y.is_complex() or y.is_floating_point()):
        return y.clone()
    return (y * (1 + _NUDGE * _noise("nudge", y.numel(), y.device).view(y.shape))).to(y.dtype)


def _sketch(exact: Tensor, nudged: Tensor) -> Sketch:
    """For each slice: a random projection, its size, and how far the nudge moved it."""

    def slices(x: Tensor) -> tuple[Tensor, ...]:
        x = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
        # Compressed, so that a few huge values cannot hide the rest.
        return x.flatten().cpu().double().nan_to_num().asinh().chunk(_SLICES)

    pairs = list(zip(slices(exact), slices(nudged), strict=True))
    direction = _noise("direction", len(pairs[0][0]), torch.device("cpu")).double()
    return [
        [float(x @ direction[: len(x)]), float(x.norm()), float((x - moved).norm())]
        for x, moved in pairs
    ]
