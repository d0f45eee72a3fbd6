"""The one description of a link. Every command and dataset gets its link from `describe`.

That resolves, once and in this order of precedence:

1. the options that the user gave, and the parts that came as objects;
2. what a file of frames states, which its reader passes as options too;
3. the sizes and the decoder that a code or a trained constellation brings along;
4. the options' defaults.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from twrc_torch._activity import process_count
from twrc_torch._allowed import CODES, DESIGNS, OWN, bits_per_symbol, brief, from_ranges
from twrc_torch._checks import is_code, is_tracked, name_of
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.model import SignalModel, has_signs
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.kernels import backends
from twrc_torch.link.building import build_receiver, build_transmitter, code_of, with_message_at
from twrc_torch.link.chain import Link, Replay, vector_size
from twrc_torch.link.fields import (
    Options,
    for_json,
    import_path_of,
    names_in,
    parse_option,
    picked,
    refuse_unknown,
)
from twrc_torch.link.objects import REPLACES, SETTINGS_OF, name_by_content, take_objects
from twrc_torch.link.options import (
    CODE_OPTIONS,
    LDPC_ITERATIONS,
    Execution,
    Framing,
    Modulation,
    Run,
    Scenario,
    Topology,
)
from twrc_torch.link.torch_state import borrowed, isolated, stock_defaults
from twrc_torch.link.vetting import check_fit, check_state, screen
from twrc_torch.receive.receivers import Receiver, RelayReceiver, TerminalReceiver
from twrc_torch.receive.traits import Traits, loop_precision
from twrc_torch.storage.model_files import shipped_models
from twrc_torch.transmit.constellations import (
    FORMULAS,
    constellation_in,
    constellation_of,
    name_by_points,
    other_than_fsk,
)
from twrc_torch.transmit.transmitter import Transmitter, TransmitterPair, with_second_interleaver

_NAMING_FILES = ("code", "constellation", "demapper", "weights")


@dataclasses.dataclass(frozen=True)
class Runtime(Execution):
    """The device and the back end that those options come to on this machine."""

    @property
    def torch_device(self) -> torch.device:
        on_cpu = self.device == "auto" and backends.runs_on_host(self.backend)
        device = backends.resolve_device("cpu" if on_cpu else self.device)
        if self.device == "auto" and device.type == "cuda":
            on_cpu = backends.resolve(self.backend, device) == "cpu"  # the GPU has no kernels
        return torch.device("cpu") if on_cpu else device

    @property
    def chosen_backend(self) -> str:
        return backends.resolve(self.backend, self.torch_device)

    def summary(self) -> str:
        """Says which back end runs, and on what device or how many threads."""
        device, threads = self.torch_device, self.threads or torch.get_num_threads()
        on_cpu = "1 thread" if threads == 1 else f"{threads} threads"
        where = on_cpu if device.type == "cpu" else str(device)
        processes = f", in each of {process_count()} processes" if process_count() > 1 else ""
        return f"{backends.summary_of(self.chosen_backend, device)}, {where}{processes}"


def describe(options: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """A `Description`, then an instance of each of the command's own groups of options."""
    _refuse_own(options, REPLACES)
    objects, values = take_objects(options)
    _refuse_own(values, _NAMING_FILES)
    refuse_unknown(values, [*names_in(Scenario, Runtime, Run, *groups), *REPLACES, "link"])
    code_options = None
    if callable(values.get("code")):
        code_options = vars(picked(with_sizes(values), Framing)) | {"code": OWN}
        objects["transmitter"] = _around_code(values)
    for role in objects.keys() - {"channel"}:
        shown = SETTINGS_OF[role](objects[role])
        values |= {name: shown[name] for name in REPLACES[role] if name in shown}
    values |= _signal_shown(objects, values)
    if isinstance(objects.get("transmitter"), TransmitterPair):
        if Topology(values.get("terminals", 2)).terminals != 2:
            raise ValueError("two transmitters need terminals 2, got 1")
        values.setdefault("decoder", "separate")
    if "receiver" in objects:
        values.setdefault("decoder", "xor")
    values = with_sizes(values, has_transmitter="transmitter" in objects)
    if picked(values, Framing).code != "turbo":
        values.setdefault("iterations", LDPC_ITERATIONS)
    scenario, runtime, run = picked(values, Scenario), picked(values, Runtime), picked(values, Run)
    others = [picked(values, group) for group in groups]
    if "receiver" in objects:
        runtime = _runtime_with(objects["receiver"], runtime)
    return [Description(scenario, runtime, run, objects, code_options=code_options), *others]


def _refuse_own(options: Mapping[str, Any], names: Iterable[str]) -> None:
    """Refuses the word by which a run's config stands for an object."""
    for name in names:
        if isinstance(options.get(name), str) and options[name] == OWN and not Path(OWN).exists():
            raise ValueError(f"{name} was an object of your own in that run; pass it again")


@stock_defaults()
def with_sizes(options: Mapping[str, Any], has_transmitter: bool = False) -> dict[str, Any]:
    """The options, with what their constellation and their code fix or suggest.

    A constellation fixes the order, and a trained one suggests a rate and a decoder. A code from a
    file or an object fixes k and n. A design has its own, and keeps its rate if one is given.
    """
    values = {name: x for name, x in options.items() if x is not None or name != "n"}
    code = values.get("code") if callable(values.get("code")) else None
    values |= {} if code is None else {"code": "ldpc"}
    order = values.get("order") and parse_option(Framing, "order", values["order"])
    framing = picked(values, Framing)
    if points := constellation_of(picked(values, Modulation).constellation, order):
        values["order"], suits = points.order, {} if framing.uncoded else points.suits
        if suits and framing.code in ("turbo", "ira") and not framing.is_punctured:
            unsent = len(from_ranges(suits["puncture"])) if "puncture" in suits else 0
            unsent += suits.get("puncture_mask", "").count("0")
            values.setdefault("n", round(framing.k * (suits["n"] - unsent) / suits["k"]))
        if not (suits or framing.uncoded) and name_by_points(points) == "chirp":
            suits = {"decoder": "separate"}  # the XOR decoder gains nothing from it
        if suits and picked(values, Topology).terminals == 2 and values.get("decoder") is None:
            values["decoder"] = suits["decoder"]
    if has_transmitter or framing.code in ("turbo", "ira"):
        return values
    if framing.code in DESIGNS:
        (usual_k, usual_n, _), n = DESIGNS[framing.code], framing.n if "n" in values else None
        k = framing.k if "k" in values else round((n or usual_n) * usual_k / usual_n)
        return values | {"k": k, "n": n or round(k * usual_n / usual_k)}
    name = "the code" if code else f"the code {framing.code}"
    code = code or code_of(framing)
    for size, own in (sizes := {"k": code.k, "n": code.length}).items():
        if values.get(size) is not None and getattr(framing, size) != own:
            advice = ", and give --puncture to send fewer bits" if size == "n" else ""
            raise ValueError(f"{name} has {size} {own}, got {values[size]}; leave it out{advice}")
    return values | sizes


@stock_defaults()
def _around_code(values: dict[str, Any]) -> Transmitter:
    """Builds the transmitter for a code object, and takes its options out of `values`."""
    if not isinstance(code := values["code"], LDPCCode):
        raise ValueError(
            f"code must be a name, a file or an LDPCCode; got {name_of(code)}, which may be the "
            "encoder of a Transmitter"
        )
    framing = picked(with_sizes(values), Framing)
    for name in REPLACES["transmitter"]:
        values.pop(name, None)
    return build_transmitter(framing, "auto", code=with_message_at(code, framing.message_positions))


def _signal_shown(objects: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """What the objects show of the terminals, the constellation and the signature."""
    shown: dict[str, Any] = {}
    if any(map(has_signs, [*objects.values(), values.get("demapper")])):
        shown["signature"] = True
    if any(getattr(x, "unaligned", None) is True for x in objects.values()):
        shown["unaligned"] = True
    if isinstance(receiver := objects.get("receiver"), Receiver):
        shown["terminals"] = needed = receiver.terminals
        if (given := picked(shown | dict(values), Topology).terminals) != needed:
            raise ValueError(f"a {name_of(receiver)} needs terminals {needed}, got {given}")
        points, device = constellation_in(receiver.likelihood), picked(values, Runtime).torch_device
        # A channel or a transmitter of the user's may be mapping the symbols itself.
        is_sent = points and Traits.of(**objects).stock.channel
        if is_sent and not vector_size(objects.get("transmitter"), device):
            shown["constellation"] = points
    return {name: x for name, x in shown.items() if values.get(name) is None}


def _runtime_with(receiver: Any, runtime: Runtime) -> Runtime:
    """A receiver object brings its back end, and the run must report the one that it takes."""
    backend = receiver.loop.backend if isinstance(receiver, Receiver) else "auto"
    if backend == "auto" and loop_precision(receiver) == torch.float64:
        backend = "torch"
    own = dataclasses.replace(runtime, backend=backend)
    if runtime.backend != "auto" and runtime.chosen_backend != own.chosen_backend:
        raise ValueError(
            f"the option backend {runtime.backend} would have no effect on the receiver "
            f"{name_of(receiver)}, which is given as an object; leave it out"
        )
    return own


@stock_defaults()
def _signal_model_of(scenario: Scenario) -> SignalModel:
    """The model that the options state. Its constellation is None only for the name fsk."""
    first, second = scenario.energy
    energy = 2 * first / (first + second), 2 * second / (first + second)
    law = scenario.channel, scenario.rician_factor, scenario.block_length, scenario.doppler
    impairments = Impairments(*(getattr(scenario, name) for name in vars(Impairments())))
    points = constellation_of(scenario.constellation, scenario.order)
    sending = scenario.terminals, points, scenario.signature
    return SignalModel(
        *sending, energy, Fading(*law), impairments, scenario.unaligned, scenario.crc
    )


@dataclasses.dataclass(frozen=True)
class Description:
    """A link, described by options and by the parts in `objects`, and how to run it."""

    scenario: Scenario
    runtime: Runtime
    run: Run = Run()
    objects: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    replay: Replay | None = None
    module_sizes: Mapping[str, Any] | None = None  # such as `hidden`, for the class of `module`
    code_options: Mapping[str, Any] | None = None  # that built a transmitter around a code object
    allowed_csi: str | None = None  # for a receiver object that shows none; None allows all

    def replace(self, **changes: Any) -> "Description":
        """With other options of the scenario, or other objects. None takes an object away."""
        roles = [x for x in REPLACES if x in changes and not isinstance(changes[x], str)]
        objects = dict(self.objects) | {role: changes.pop(role) for role in roles}
        objects = {role: part for role, part in objects.items() if part is not None}
        scenario = dataclasses.replace(self.scenario, **changes)
        return dataclasses.replace(self, scenario=scenario, objects=objects)

    def with_code(self, **changes: Any) -> "Description":
        """As `replace`, but the transmitter is gone, and its code is turbo unless it is changed."""
        turbo = {name: getattr(Framing, name) for name in CODE_OPTIONS}
        return self.replace(**turbo | {"transmitter": None} | changes)

    @stock_defaults()
    def around(self, likelihood: Any, **decoding: Any) -> "Description":
        """With a receiver object that has this likelihood, and decodes this link's code."""
        transmitter = self.transmitter()
        if self.scenario.terminals == 1:
            return self.replace(receiver=TerminalReceiver(transmitter, likelihood, **decoding))
        decoding["decoder"] = self.scenario.decoder
        return self.replace(receiver=RelayReceiver(transmitter, likelihood, **decoding))

    @property
    def settings(self) -> dict[str, Any]:
        """The scenario's options, less those that an object replaces and does not show."""
        settings = dict(vars(self.scenario))
        for role, part in self.objects.items():
            shown = SETTINGS_OF[role](part)
            for name in set(REPLACES[role]) - shown.keys():
                del settings[name]
            settings |= shown
        return settings

    @property
    def traits(self) -> Traits:
        return Traits.of(**self.objects)

    @property
    def title(self) -> str:
        return title_of(self.settings)

    @property
    def has_objects(self) -> bool:
        """Whether the options leave something unsaid, so that it takes a probe to know it."""
        models = (getattr(self.scenario, name) for name in _NAMING_FILES)
        return bool(self.objects or self.scenario.module or any(map(callable, models)))

    @property
    def parts(self) -> dict[str, str]:
        """Where each part that came as an object or by `module` is defined."""
        parts = self.settings | dict(self.objects)
        paths = {name: import_path_of(part) for name, part in parts.items() if is_code(part)}
        return paths | ({"module": self.scenario.module} if self.scenario.module else {})

    @property
    def options(self) -> dict[str, Any]:
        """The options that give the same link and frames again. An object appears as "own"."""
        options: dict[str, Any] = self.settings | dict.fromkeys(self.objects, OWN)
        if "channel" in self.objects and self.traits.plain_signal:
            is_like_ours = math.isclose(sum(options["energy"]), 2, rel_tol=1e-6)  # a mean of 1
            options["channel"] = self.settings["channel"] if is_like_ours else OWN
        if self.code_options and options.pop("transmitter", None):
            options |= self.code_options
        if callable(points := self.scenario.constellation) and not is_tracked(points.table):
            options["constellation"] = name if (name := name_by_points(points)) in FORMULAS else OWN
        names = (*CODES, *FORMULAS, "oracle", *shipped_models())
        for option in _NAMING_FILES:
            if isinstance(name := options.get(option), str) and name.lower() not in (*names, OWN):
                file = Path(name).expanduser()
                options[option] = str(file.resolve()) if file.exists() else name
        if options.get("module") is None:
            options.pop("module", None)
        return for_json(options | {"seed": self.run.seed})

    @contextlib.contextmanager
    def link(self, tried_at: float = 10.0) -> Iterator[Link]:
        """Yields the link on its device and in evaluation mode.

        A user's parts are first tried at the Eb/N0 `tried_at`. After the block, they get their own
        devices and modes back.
        """
        link = self.bare_link()
        with isolated(link.device), borrowed(link):
            link.to(link.device).eval()
            if not all(link.traits.trusted):
                screen(link, tried_at)
            yield link

    def bare_link(self) -> Link:
        """Builds and checks the link, and leaves its parts on their devices and in their modes."""
        backend, model = self.runtime.backend, self.signal_model()
        transmitter = self.transmitter()
        channel, receiver = self.objects.get("channel"), self.objects.get("receiver")
        if channel is None:
            channel = self.channel()
        if receiver is None:
            if self.scenario.demapper is None and not self.scenario.module:
                self.check_sends_symbols("the analytic likelihood")
            receiver = build_receiver(
                self.scenario, model, transmitter, channel, backend, None, self.module_sizes
            )
        csi = self.settings.get("csi") or self.allowed_csi
        running = csi, self.run.seed, self.runtime.torch_device, backend
        link = Link(transmitter, channel, receiver, model, *running, self.replay)
        check_state(link)
        check_fit(link)
        return link

    @stock_defaults()
    def transmitter(self) -> Any:
        """The one given, or else a stock one. The separate decoder gets a pair, if aligned."""
        given = self.objects.get("transmitter")
        made = build_transmitter(self.scenario, self.runtime.backend) if given is None else given
        needs_two = self.scenario.decoder == "separate" and not self.scenario.unaligned
        is_pair = isinstance(made, TransmitterPair)
        return with_second_interleaver(made) if needs_two and not is_pair else made

    @stock_defaults()
    def channel(self) -> TwoSourceChannel:
        """The stock channel that the options describe."""
        return TwoSourceChannel.of(self.signal_model(), self.scenario.order, self.runtime.backend)

    def signal_model(self) -> SignalModel:
        """The model that the options state. A stock channel gets FSK as tones, however given."""
        model, order = _signal_model_of(self.scenario), self.scenario.order
        model.check_timing(order)
        channel_order = getattr(self.objects.get("channel"), "order", order)
        if self.traits.stock.channel and channel_order == order:
            return model._replace(constellation=other_than_fsk(model.constellation))
        return model

    def vector_size(self) -> int | None:
        """D, if the transmitter is the user's and gives vectors."""
        return vector_size(self.objects.get("transmitter"), self.runtime.torch_device)

    def bits_per_dimension(self, dimensions: int) -> float:
        """The rate of a terminal's message, if a symbol takes up that many complex dimensions."""
        symbols = -(-self.scenario.sent_bits // bits_per_symbol(self.scenario.order))
        return (self.scenario.k - self.scenario.crc) / (symbols * dimensions)

    def summary(self, dimensions: int, title: str | None = None) -> str:
        """What a command prints first."""
        return f"{title or self.title}\n{self.load(dimensions)}\npath: {self.runtime.summary()}"

    def load(self, dimensions: int) -> str:
        """States the bits per dimension, which must be equal for links to compare in Eb/N0."""
        bits = self.bits_per_dimension(dimensions)
        return f"{bits:.4g} message bits per complex dimension, for each terminal"

    def check_sends_symbols(self, purpose: str) -> None:
        """Refuses a transmitter of vectors, for a `purpose` that needs to know the symbols."""
        if self.vector_size():
            sender = self.objects["transmitter"]
            raise ValueError(
                f"{purpose} needs a transmitter that gives symbol numbers, but {name_of(sender)} "
                "gives vectors; pass its points as a constellation"
            )

    def check_has_loop(self, purpose: str) -> None:
        """Refuses a whole receiver, for a `purpose` that runs demapper and decoder apart."""
        if not self.traits.stock.receiver:
            raise ValueError(
                f"{purpose} needs a RelayReceiver or TerminalReceiver, whose parts may be your "
                f"own; {name_of(self.objects['receiver'])} runs only as a whole"
            )
        self.check_sends_symbols(purpose)


def names_by_content(link: Link) -> dict[str, Any]:
    """Names a stock code and stock points so that a name, a file and an object make one run."""
    names: dict[str, Any] = {}
    if code := name_by_content(link.transmitter):
        names |= {"code": code, "degrees": None, "code_seed": None, "message_positions": None}
    if link.traits.trusted.points:
        names["constellation"] = name_by_points(link.constellation)
    return names


def title_of(settings: Mapping[str, Any]) -> str:
    """A short description of a scenario's settings, with each that is not at its default."""
    parts, defaults = [], vars(Scenario())
    if "order" in settings:
        parts.append(f"M={settings['order']}")
    if "csi" in settings:
        parts.append(f"CSI {settings['csi']}")
    if settings.get("uncoded"):
        parts.append("uncoded")
    elif "feedback" in settings:
        parts.append("BICM-ID" if settings["feedback"] else "BICM")
    for name, value in settings.items():
        if name not in ("order", "csi", "feedback", "uncoded") and value != defaults.get(name):
            shown = name_of(value) if is_code(value) else brief(value)
            parts.append(f"{name.replace('_', ' ')} {shown}")
    return ", ".join(parts)
