"""What decides a run's results: its options, and a probe of any parts that options cannot describe.

An option that a release did not have is left out while it is at its default, so that the folders of
that release keep their identity.

Probes are stored with runs, so what goes into one is part of the format.
"""

import contextlib
import hashlib
import inspect
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from twrc_torch._activity import doing
from twrc_torch._allowed import OWN
from twrc_torch._checks import is_code, is_trusted, name_of
from twrc_torch.algorithms.limits import SURE_LLR
from twrc_torch.channel.model import Modelled
from twrc_torch.kernels import backends
from twrc_torch.kernels.loop_ops import stopping_at
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.batching import MAX_BLOCK, block_size
from twrc_torch.link.chain import Frames, Link
from twrc_torch.link.description import Description, names_by_content
from twrc_torch.link.holdings import Held, Holdings
from twrc_torch.link.options import Scenario
from twrc_torch.link.torch_state import forked_rng, seed_globally, torch_threads
from twrc_torch.receive.stopping import frame_tensors, metrics_of
from twrc_torch.storage import released, run_folder
from twrc_torch.storage.released import FIRST_OPTIONS
from twrc_torch.storage.run_folder import Claim

# The options that the first release lacked, with the defaults at which an identity omits them.
LATER_DEFAULTS = {name: x for name, x in vars(Scenario()).items() if name not in FIRST_OPTIONS}
_NOT_HASHED = ("training", "backend", "terminals")
StoredProbe = dict[str, Any]  # plain JSON
Sketch = list[list[float]]
_FRAMES = _SLICES = 16
_ROUNDING = 1e-4  # of the size of an output
_WORSE = (1.25, 2)  # factors of N0
_NUDGE, _NUDGES_ALLOWED = 1e-6, 10
_PROBES = "probes.json"
_CODE = f"code in {sys.implementation.cache_tag}"  # each version of Python has its own bytecode


def claim_of(command: str, description: Description, link: Link, **more: Any) -> Claim:
    """The run that a folder must hold. `more` has what else decides the command's results.

    Stock codes, points and models count by their content, and not by their names.
    """
    settings = description.settings
    identity = {name: OWN if is_code(value) else value for name, value in settings.items()}
    is_chosen = identity.pop("module", None) is not None or settings.get("demapper") is not None
    identity |= names_by_content(link)
    identity = {x: y for x, y in identity.items() if (x, y) not in LATER_DEFAULTS.items()}
    models: dict[str, Any] = {}
    if link.loop is not None:
        models["demapper"] = link.stock_receiver.likelihood if is_chosen else None
        models["weights"] = link.loop.weights
    for name, model in models.items():
        identity[name] = None if model is None else fingerprint(model) if is_trusted(model) else OWN
    if any(map(released.turns_within_blocks, [settings, *more.get("mix", ())])):
        identity[released.TURNS_IN_BLOCKS] = True
    identity |= {"seed": link.seed, "path": backends.stored_name(link.chosen_backend), **more}

    def upgrade(stored: dict[str, Any]) -> dict[str, Any]:
        """The first release knew a user's module by its fingerprint."""
        own = {x: y for x, y in models.items() if identity[x] == OWN and isinstance(y, nn.Module)}
        return stored | {x: OWN for x, model in own.items() if stored.get(x) == fingerprint(model)}

    return Claim(command, description.title, identity, upgrade=upgrade)


def fingerprint(module: nn.Module) -> str:
    """A hash of weights and plain attributes.

    The first release knew a user's module by it too, with the source of its classes.
    """
    digest = hashlib.sha256()
    for part in module.modules():
        if not type(part).__module__.startswith(("torch.", "twrc_torch.")):
            with contextlib.suppress(OSError, TypeError):
                digest.update(inspect.getsource(type(part)).encode())
        for name, value in sorted(vars(part).items()):
            plain = isinstance(value, int | float | str | tuple | list | torch.Tensor)
            is_unset = isinstance(part, Modelled) and value is getattr(Modelled, name, None)
            if plain and name not in _NOT_HASHED and not (name.startswith("_") or is_unset):
                digest.update(f"{name}={value!r}".encode())
    tensors = dict(module.named_parameters()) | dict(module.named_buffers())
    for name in sorted(tensors):
        flat = tensors[name].detach().cpu().flatten().contiguous()
        digest.update(flat.view(torch.uint8).numpy().tobytes())
    return f"{type(module).__name__}:{digest.hexdigest()[:16]}"


class Probe(NamedTuple):
    """Sketches of the parts' outputs, the values that they hold, and a hash of the user's code."""

    outputs: dict[str, Sketch]
    held: dict[str, Held]
    code: str

    def stored(self) -> StoredProbe:
        """The probe as plain JSON."""
        records = {path: held.record for path, held in self.held.items()}
        return {"outputs": self.outputs, "held": records, _CODE: self.code}


@contextlib.contextmanager
def _probing(link: Link) -> Iterator[None]:
    """Fixes the conditions of a probe: one thread, and early stopping at SURE_LLR.

    More threads would change the rounding, and stored probes were made with that rule for stopping.
    """
    with torch.no_grad(), forked_rng(link.device), torch_threads(1), stopping_at(SURE_LLR):
        yield


@doing("recording what the parts do")
def probe(link: Link, n0: float) -> Probe:
    """Every part's outputs at this noise density, and up to 3 dB worse, where decoding is hard."""
    before = Holdings(link)
    with _probing(link):
        outputs = _sketches(link, n0)
        for worse in _WORSE:
            with contextlib.suppress(Exception):  # a part need only work where it is asked to
                more = _sketches(link, worse * n0)
                outputs = {name: sketch + more[name] for name, sketch in outputs.items()}
        block = link.send(n0, _draws(link, n0, MAX_BLOCK)).y  # more frames, for rare events
        outputs["channel block"] = _sketch(block, block)
    after = Holdings(link)
    return Probe(outputs, before.unchanged_in(after), after.code.hexdigest()[:16])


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
    return None if stored.get(_CODE) in (None, now.code) else "the code of your parts has changed"


def _is_as_stored(path: str, held: Held, stored: StoredProbe) -> bool:
    """Whether a held value is unchanged. A path that only one probe has may be a cache."""
    if (sums := stored.get("numbers")) is not None:  # of the second release
        now = held.weighted_sum
        return now is None or math.isclose(now, sums.get(path, now), rel_tol=_NUDGE)
    if path in stored.get("moved", {}):  # the third listed what a number was during the run
        return any(map(held.matches, stored["moved"][path]))
    return path not in stored["held"] or held.matches(stored["held"][path])


def _agree(then: Sketch, now: Sketch) -> bool:
    """Whether two sketches differ only by rounding.

    A failing frame can amplify rounding without bound, so a slice may differ by a few times what a
    nudge of y moves it. But if one that the nudge moves is the same to the last bit, the arithmetic
    differs at most in rare last bits, and rounding explains little.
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
    """The random numbers of a probe's frames, which differ for every noise density."""
    frames = min(block_size(link.transmitter.symbols, link.transmitter.order), most)
    return Draws(f"probe {frames} at {n0:.6g}", range(frames), link.device, link.backend)


def _sent(link: Link, n0: float) -> Frames:
    seed_globally(0, link.device)
    return link.send(n0, _draws(link, n0, _FRAMES))


def _sketches(link: Link, n0: float) -> dict[str, Sketch]:
    """Sketches each output of the parts at one noise density."""
    sent = _sent(link, n0)
    nudged_frames = sent._replace(y=_nudged(sent.y))  # before a part can write into y
    exact = dict(_outputs(link, sent, n0))
    nudged = dict(_outputs(link, nudged_frames, n0))
    return {name: _sketch(x, nudged[name]) for name, x in exact.items()}


def _outputs(link: Link, sent: Frames, n0: float) -> Iterator[tuple[str, Tensor]]:
    """Yields the parts' outputs, each under a name that starts with the role of its part."""
    seed_globally(1, link.device)
    yield "transmitter", sent.tones
    yield "channel y", sent.y.clone()
    for number, told in enumerate(frame_tensors(link.observation(sent, n0).gains)):
        yield f"channel gains {number or ''}".strip(), told.clone()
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
    """Standard normal numbers that are the same in every probe."""
    period = Draws("probe", range(1), device).normal(stream, 65_537)[0].real * math.sqrt(2)
    return period.repeat(-(-size // len(period)))[:size]


def _nudged(y: Tensor) -> Tensor:
    """Returns y with each element off by about as much as rounding would move it."""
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


class Witness(NamedTuple):
    """Stores a probe of the link for each point of a run, and compares them before it resumes.

    Attributes:
        needed: whether any part came as an object or as code. Options say all about the others.
        n0_at: the noise density of a point in dB.
        points: those of this run. A part may act at one of them and not at another.
        reproduces: for a folder that has no hash of the code from this version of Python. It
            measures one of the stored points again, and says whether the two agree. A command that
            never reuses its results needs none.
    """

    link: Link
    needed: bool
    n0_at: Callable[[float], float]
    points: Sequence[float] = (10.0,)
    reproduces: Callable[[Path], bool] = lambda _: True

    def objection(self, folder: Path) -> str | None:
        """Why the folder's results are not this link's, if they are not."""
        stored = _stored_probes(folder)
        for point, then in stored.items():
            now = probe(self.link, self.n0_at(point))
            try:
                found = difference(self.link, then, now)
                if not found and "constants" in then:
                    call_parts = partial(self._exercise, point)
                    found = released.other_constants(then["constants"], call_parts)
            except (KeyError, TypeError, ValueError, AttributeError):
                raise ValueError(f"{folder / _PROBES} is damaged") from None
            if found:
                return found
        if self._lacks_code(stored) and not self.reproduces(folder):
            return "its stored results are not what these parts give"
        return None

    def record(self, folder: Path) -> None:
        """Stores the probes that the folder lacks. Call it before any result is stored."""
        stored = _stored_probes(folder)
        missing = [x for x in self.points if x not in stored or self._lacks_code(stored)]
        if not (self.needed and missing):
            return
        for point in missing:
            try:
                stored[point] = probe(self.link, self.n0_at(point)).stored()
            except Exception:  # the run may end before a later point, so a part need not work there
                if point == self.points[0]:
                    raise
        run_folder.write_json(folder / _PROBES, {"points": stored}, indent=None)

    def _lacks_code(self, stored: Mapping[float, StoredProbe]) -> bool:
        return self.needed and not any(_CODE in x for x in stored.values())

    def _exercise(self, point: float) -> None:
        """Calls the parts as a probe does, but not on nudged frames."""
        with _probing(self.link):
            for worse in (1, *_WORSE):
                with contextlib.suppress(Exception):
                    n0 = worse * self.n0_at(point)
                    dict(_outputs(self.link, _sent(self.link, n0), n0))


def _stored_probes(folder: Path) -> dict[float, StoredProbe]:
    """The folder's probes; none if it has no results yet, so that mended code may take it over."""
    results = {x.name for x in folder.glob("[!.]*.*")} - {_PROBES, "config.json"}
    return run_folder.read_points(folder / _PROBES) if results else {}
