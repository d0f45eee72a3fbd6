"""What decides a run's results: its options, and a probe of any parts that options cannot describe.

An option that a release did not have is left out while it is at its default, so that the folders of
that release keep their identity.

Probes are stored with runs, so what goes into one is part of the format.
"""

import contextlib
import functools
import hashlib
import inspect
import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from twrc_torch._activity import doing
from twrc_torch._allowed import ADDED_LATER, OWN
from twrc_torch._checks import is_code, name_of
from twrc_torch._torch_internals import FORWARDERS, is_compiler_loaded
from twrc_torch.kernels import backends
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.batching import MAX_BLOCK, block_size
from twrc_torch.link.building import name_by_content
from twrc_torch.link.chain import Frames, Link
from twrc_torch.link.holdings import Held, Holdings, Record
from twrc_torch.link.torch_state import forked_rng, seed_globally, torch_threads
from twrc_torch.receive.stopping import metrics_of
from twrc_torch.receive.traits import is_trusted
from twrc_torch.storage import run_folder
from twrc_torch.transmit.constellations import name_by_points

_NOT_HASHED = ("training", "backend", "terminals")
_MOST = 1000  # more than this are data, not constants
_ARITHMETIC = ("add", "sub", "mul", "div")
StoredProbe = dict[str, Any]  # plain JSON
Sketch = list[list[float]]
_FRAMES = _SLICES = 16
_ROUNDING = 1e-4  # of the size of an output
_NUDGE, _NUDGES_ALLOWED = 1e-6, 10
_PROBES = "probes.json"


def models_in(link: Link, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What the options `demapper` and `weights` came to."""
    if link.loop is None:
        return {}
    chosen = settings.get("module") is not None or settings["demapper"] is not None
    return {"demapper": link.opened.likelihood if chosen else None, "weights": link.loop.weights}


def identity_of(link: Link, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Stock models count by their content, not by their name."""
    identity = {name: OWN if is_code(value) else value for name, value in settings.items()}
    identity.pop("module", None)
    if code := name_by_content(link.transmitter):
        identity |= {"code": code, "degrees": None, "code_seed": None, "message_positions": None}
    if link.constellation is None or is_trusted(link.constellation):
        identity["constellation"] = name_by_points(link.constellation)
    for name, default in ADDED_LATER.items():
        if identity.get(name, default) == default:
            identity.pop(name, None)
    for name, model in models_in(link, settings).items():
        identity[name] = None if model is None else fingerprint(model) if is_trusted(model) else OWN
    return identity | {"seed": link.seed, "path": backends.stored_name(link.chosen_backend)}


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
            if plain and name not in _NOT_HASHED and not name.startswith("_"):
                digest.update(f"{name}={value!r}".encode())
    for _, tensor in sorted(
        [*module.named_parameters(), *module.named_buffers()], key=lambda t: t[0]
    ):
        digest.update(
            tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
        )
    return f"{type(module).__name__}:{digest.hexdigest()[:16]}"


def upgraded(
    stored: dict[str, Any], identity: Mapping[str, Any], models: Mapping[str, Any]
) -> dict[str, Any]:
    """A stored identity, with OWN for the fingerprint of a part that is now probed."""
    return stored | {
        name: OWN
        for name, model in models.items()
        if identity[name] == OWN
        and isinstance(model, nn.Module)
        and stored.get(name) == fingerprint(model)
    }


class ConstantsInUse(TorchFunctionMode):
    """Collects the floats that a user's code hands to torch, wherever they were written."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[float] = set()
        self._stack = contextlib.ExitStack()

    def values(self) -> list[float]:
        return sorted(self._seen) if len(self._seen) <= _MOST else []

    def __enter__(self) -> "ConstantsInUse":
        if is_compiler_loaded():  # a compiled part must run its own code here
            self._stack.enter_context(torch.compiler.set_stance("force_eager"))
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self._stack.close()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        floats = [x for x in (*args, *kwargs.values()) if isinstance(x, float) and math.isfinite(x)]
        if floats and _caller() not in ("torch", "twrc_torch"):
            if any(name in getattr(function, "__name__", "") for name in _ARITHMETIC):
                floats = [x for x in floats if min(abs(x), abs(x - 1)) > 1e-4]  # mere rounding
            self._seen.update(map(float, floats))
        return function(*args, **kwargs)


def _caller() -> str:
    """The package whose code made the torch call."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__") in FORWARDERS:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).partition(".")[0]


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


class Witness:
    """Keeps a probe of the link with each stored point, and compares them before a run resumes.

    Args:
        needed: whether any part came as an object or as code. Options say all about the others.
        n0_at: the noise density of a point.
        reproduces: for points that were stored without a probe. It gets a folder and the points
            that have one, measures one of the others again, and says whether the two agree.
    """

    def __init__(
        self,
        link: Link,
        needed: bool,
        n0_at: Callable[[float], float],
        reproduces: Callable[[Path, Collection[float]], bool],
    ) -> None:
        self.link, self.needed = link, needed
        self._probe = functools.cache(lambda point: probe(link, n0_at(point)))
        self._stored: dict[float, StoredProbe] | None = None
        self._is_saved, self._at_start = True, Holdings(link) if needed else None
        self._moved_before: dict[tuple[float, str], list[Record]] = {}
        self._reproduces = functools.cache(reproduces)

    def objection(self, folder: Path) -> str | None:
        stored = _read(folder)
        for point, then in stored.items():
            now = self._probe(point)
            try:
                if found := difference(self.link, then, now) or self._moved_elsewhere(then):
                    return found
            except (KeyError, TypeError, ValueError, AttributeError):
                raise ValueError(f"{folder / _PROBES} is damaged") from None
        if self.needed and not self._reproduces(folder, frozenset(stored)):
            return "its stored results are not what these parts give"
        return None

    def _moved_elsewhere(self, stored: StoredProbe) -> str | None:
        """A number that moved in a run must be as that run found it, or as it left it."""
        for path, records in stored.get("moved", {}).items():
            held = self._at_start.get(path) if self._at_start else None
            if held and not any(map(held.matches, records)):
                return f"{path} has changed"
        return None

    def observe(self, folder: Path | None, points: Iterable[float]) -> None:
        """Probes the link at those of the points that have no probe yet."""
        if folder is None:
            return
        if self._stored is None:
            self._stored = _read(folder)
        if self.needed or self._stored:
            for point in sorted(set(points) - self._stored.keys()):
                self._stored[point], self._is_saved = self._probe(point).stored(), False

    def record(self, folder: Path | None, points: Iterable[float]) -> None:
        """To be called before the results of those points are stored."""
        self.observe(folder, points)
        self._note_moves()
        if folder is not None and not self._is_saved:
            run_folder.write_json(folder / _PROBES, {"points": self._stored}, indent=None)
            self._is_saved = True

    def _note_moves(self) -> None:
        """A callback may edit a number, and a counter of rare events may move in no probe."""
        if not (self._stored and self._at_start):
            return
        now = Holdings(self.link)
        changed = self._at_start.changed_in(now)
        for point, stored in self._stored.items():
            held, moved = stored.get("held", {}), stored.get("moved", {})
            for path in sorted(changed & held.keys() | moved.keys()):
                held.pop(path, None)
                records = [*self._moved_before.setdefault((point, path), moved.get(path, []))]
                for end in (self._at_start.get(path), now.get(path)):
                    if end and end.record not in records:
                        records.append(end.record)
                if records != moved.get(path):
                    stored.setdefault("moved", {})[path], self._is_saved = records, False


def _read(folder: Path) -> dict[float, StoredProbe]:
    return run_folder.read_points(folder / _PROBES)
