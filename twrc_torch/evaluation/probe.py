"""Identifies a link by what its parts do on fixed frames, up to rounding.

Probes are stored with runs, so what goes into one is part of the format.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch._parts import is_stock, name_of
from twrc_torch._randomness import Draws
from twrc_torch.evaluation.batch_sizes import MAX_BLOCK, block_size
from twrc_torch.evaluation.constants import ConstantsInUse, stored_numbers
from twrc_torch.evaluation.link import Frames, Link
from twrc_torch.evaluation.torch_state import forked_rng, seed_globally, torch_threads
from twrc_torch.receivers.evidence import metrics_of

Probe = dict[str, Any]  # plain JSON
Sketch = list[list[float]]
_FRAMES = _SLICES = 16
_ROUNDING = 1e-4  # of the size of an output
_NUDGE, _NUDGES_ALLOWED = 1e-6, 10


@torch.no_grad()
def probe(link: Link, n0: float) -> Probe:
    """Every part's outputs at this noise density, and up to 3 dB worse, where decoding is hard."""
    before, constants = stored_numbers(link), ConstantsInUse()
    with forked_rng(link.device), torch_threads(1):  # threads would change the rounding
        outputs = _sketches(link, n0, constants)
        for worse in (1.25, 2):
            with contextlib.suppress(Exception):  # a part need only work where it is asked to
                more = _sketches(link, worse * n0, constants)
                outputs = {name: sketch + more[name] for name, sketch in outputs.items()}
        block = link.send(n0, _draws(link, n0, MAX_BLOCK)).y  # more frames, for rare events
        outputs["channel block"] = _sketch(block, block)
    # What a call changes, such as a counter, is no setting.
    numbers = dict(sorted(before.items() & stored_numbers(link).items()))
    return {"outputs": outputs, "constants": constants.values(), "numbers": numbers}


def difference(link: Link, stored: Probe, now: Probe) -> str | None:
    """What the link does differently, if anything."""
    for name in now["outputs"] | stored["outputs"]:
        if not _agree(stored["outputs"].get(name, []), now["outputs"].get(name, [])):
            role = name.split()[0]
            part = getattr(link.receiver if role == "likelihood" else link, role, link.receiver)
            return f"the {role} {name_of(part)} gives other outputs"
    for name in sorted(now["numbers"].keys() & stored["numbers"].keys()):
        if not math.isclose(
            now["numbers"][name], stored["numbers"][name], rel_tol=3e-5, abs_tol=2e-5
        ):
            return f"{name} has changed"
    for these, others in ((now, stored), (stored, now)):
        for x in these["constants"]:
            if not any(math.isclose(x, y, rel_tol=1e-4) for y in others["constants"]):
                return f"its code {'uses' if these is now else 'no longer uses'} the number {x:g}"
    return None


def _agree(then: Sketch, now: Sketch) -> bool:
    """A failing frame can amplify rounding without bound, so a slice may differ by a few times what
    a nudge of y moves it. But if one that the nudge moves is the same to the last bit, so is the
    arithmetic, and rounding explains next to nothing.
    """
    if len(then) != len(now):
        return False
    (old, size, moved), (new, _, moves) = np.transpose(then), np.transpose(now)
    change, nudge = abs(old - new), np.maximum(moved, moves)
    same_arithmetic = ((change <= 1e-12 * size) & (nudge > _NUDGE / 10 * size)).any()
    allowed = _NUDGE * size if same_arithmetic else _ROUNDING * size + _NUDGES_ALLOWED * nudge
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
    if not link.stock_likelihood:  # a stock one's table may be huge
        metrics["likelihood table"] = link.table(sent, n0).flatten(2)
    yield from ((name, x - x.amax(-1, keepdim=True)) for name, x in metrics.items())
    if not is_stock(link.loop):  # a stock one is known by its options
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
