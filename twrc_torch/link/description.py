"""From a command's options and objects to a link that is ready to run."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from twrc_torch._activity import process_count
from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import is_code, name_of
from twrc_torch.kernels import backends
from twrc_torch.kernels.backends import resolve_device
from twrc_torch.link.building import (
    build_channel,
    build_receiver,
    build_transmitter,
    constellation_of,
    with_sizes_of_code,
    with_sizes_of_constellation,
)
from twrc_torch.link.chain import Link, Replay, vector_size
from twrc_torch.link.fields import Options, distribute, names_in, picked, refuse_unknown
from twrc_torch.link.identity import identity_of, models_in, upgraded
from twrc_torch.link.objects import REPLACES, SETTINGS_OF, take_objects
from twrc_torch.link.options import (
    LDPC_ITERATIONS,
    Execution,
    Framing,
    Run,
    Scenario,
    Topology,
    brief,
)
from twrc_torch.link.torch_state import borrowed, isolated, stock_defaults
from twrc_torch.link.vetting import check_fit, check_state, screen
from twrc_torch.receive.receivers import Receiver
from twrc_torch.receive.traits import Traits, loop_precision
from twrc_torch.storage.run_folder import Claim
from twrc_torch.transmit.constellations import Constellation, constellation_in, other_than_fsk
from twrc_torch.transmit.signs import has_signature
from twrc_torch.transmit.transmitter import TransmitterPair, with_second_interleaver


@dataclass(frozen=True)
class Runtime(Execution):
    @property
    def torch_device(self) -> torch.device:
        on_cpu = self.device == "auto" and backends.runs_on_host(self.backend)
        device = resolve_device("cpu" if on_cpu else self.device)
        if self.device == "auto" and device.type == "cuda":
            on_cpu = backends.resolve(self.backend, device) == "cpu"  # the GPU has no kernels
        return torch.device("cpu") if on_cpu else device

    @property
    def chosen_backend(self) -> str:
        return backends.resolve(self.backend, self.torch_device)

    def describe(self) -> str:
        threads = self.threads or torch.get_num_threads()
        on_cpu = self.torch_device.type == "cpu"
        where = str(self.torch_device)
        if on_cpu:
            where = "1 thread" if threads == 1 else f"{threads} threads"
        processes = f", in each of {process_count()} processes" if process_count() > 1 else ""
        return f"{backends.describe(self.chosen_backend, self.torch_device)}, {where}{processes}"


def read_request(options: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """A `Request`, then an instance of each of the command's own groups."""
    refuse_unknown(options, [*names_in(Scenario, Runtime, Run, *groups), *REPLACES, "link"])
    objects, values = take_objects(options)
    for role in objects.keys() - {"channel"}:
        shown = SETTINGS_OF[role](objects[role])
        values |= {name: shown[name] for name in REPLACES[role] if name in shown}
    receiver: Any = objects.get("receiver")
    if isinstance(receiver, Receiver):
        terminals = Topology(values.setdefault("terminals", receiver.terminals)).terminals
        if terminals != receiver.terminals:
            raise ValueError(
                f"a {name_of(receiver)} needs terminals {receiver.terminals}, got {terminals}"
            )
        if values.get("constellation") is None:
            values["constellation"] = _constellation_shown(objects, picked(values, Runtime))
    parts = [*objects.values(), values.get("demapper")]
    if values.get("signature") is None and any(map(has_signature, parts)):
        values["signature"] = True
    if isinstance(objects.get("transmitter"), TransmitterPair):
        if Topology(values.get("terminals", 2)).terminals != 2:
            raise ValueError("two transmitters need terminals 2, got 1")
        values.setdefault("decoder", "separate")
    suited = with_sizes_of_constellation(values)
    values = suited if receiver is None else suited | {"decoder": values.get("decoder", "xor")}
    if "transmitter" not in objects:
        values = with_sizes_of_code(values)
    if picked(values, Framing).code != "turbo":
        values.setdefault("iterations", LDPC_ITERATIONS)
    scenario, runtime, run, *others = distribute(values, Scenario, Runtime, Run, *groups)
    if receiver is not None:
        runtime = _runtime_with(receiver, runtime)
    return [Request(scenario, runtime, run, objects), *others]


def _constellation_shown(objects: Mapping[str, Any], runtime: Runtime) -> Constellation | None:
    """That of the receiver's likelihood, unless a part of the user's may be mapping the symbols."""
    shown = constellation_in(objects["receiver"].likelihood)
    if shown is None or not Traits.of(**objects).stock.channel:
        return None
    return None if vector_size(objects.get("transmitter"), runtime.torch_device) else shown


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


@dataclasses.dataclass(frozen=True)
class Request:
    """A link, described by options and by the parts in `objects`, and how to run it."""

    scenario: Scenario
    runtime: Runtime
    run: Run = Run()
    objects: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    replay: Replay | None = None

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
        scenario = self.scenario
        models = (scenario.demapper, scenario.weights, scenario.constellation)
        return bool(self.objects or scenario.module or any(map(callable, models)))

    def claim(self, command: str, link: Link, **more: Any) -> Claim:
        """`more` holds what else decides the command's results."""
        identity, models = identity_of(link, self.settings) | more, models_in(link, self.settings)
        return Claim(
            command, self.title, identity, upgrade=lambda old: upgraded(old, identity, models)
        )

    @contextlib.contextmanager
    def link(self, tried_at: float = 10.0) -> Iterator[Link]:
        """On its device and in evaluation mode, until the caller's modules are given back.

        A user's parts are first tried at the Eb/N0 `tried_at`.
        """
        link = self.bare_link()
        with isolated(link.device), borrowed(link):
            link.to(link.device).eval()
            if not all(link.traits.trusted):
                screen(link, tried_at)
            yield link

    def bare_link(self) -> Link:
        """Checked, with its parts as they came."""
        device = self.runtime.torch_device
        with stock_defaults():
            constellation = self.constellation()
            parts = self._parts(constellation)
        link = Link(
            *parts,
            constellation=constellation,
            signature=self.scenario.signature,
            terminals=self.scenario.terminals,
            csi=self.settings.get("csi"),
            seed=self.run.seed,
            device=device,
            backend=self.runtime.backend,
            replay=self.replay,
        )
        check_state(link)
        check_fit(link)
        return link

    def transmitter(self) -> Any:
        given = self.objects.get("transmitter")
        made = build_transmitter(self.scenario, self.runtime.backend) if given is None else given
        if self.scenario.decoder == "separate" and not isinstance(made, TransmitterPair):
            return with_second_interleaver(made)
        return made

    def constellation(self) -> Constellation | None:
        """None if the channel gets tones. A stock one does for FSK, however that is given."""
        given = constellation_of(self.scenario.constellation, self.scenario.order)
        order = getattr(self.objects.get("channel"), "order", self.scenario.order)
        takes_tones = self.traits.stock.channel and order == self.scenario.order
        return other_than_fsk(given) if takes_tones else given

    def vector_size(self) -> int | None:
        """D, if the transmitter is the user's and gives vectors."""
        return vector_size(self.objects.get("transmitter"), self.runtime.torch_device)

    def bits_per_dimension(self, link: Link) -> float:
        """Of a terminal's message, with this request's code and the signal of that link."""
        symbols = -(-self.scenario.sent_bits // bits_per_symbol(self.scenario.order))
        return self.scenario.k / (symbols * link.dimensions)

    def check_sends_symbols(self, purpose: str) -> None:
        """For whatever needs to know which symbol each bit went into."""
        if self.vector_size():
            sender = self.objects["transmitter"]
            raise ValueError(
                f"{purpose} needs a transmitter that gives symbol numbers, but {name_of(sender)} "
                "gives vectors; pass its points as a constellation"
            )

    def _parts(self, constellation: Constellation | None) -> tuple[Any, Any, Any]:
        transmitter, backend = self.transmitter(), self.runtime.backend
        channel, receiver = self.objects.get("channel"), self.objects.get("receiver")
        if channel is None:
            channel = build_channel(self.scenario, backend)
        if receiver is None and self.scenario.demapper is None and not self.scenario.module:
            self.check_sends_symbols("the analytic likelihood")
        if receiver is None:
            receiver = build_receiver(self.scenario, transmitter, channel, backend, constellation)
        return transmitter, channel, receiver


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


def describe_load(bits_per_dimension: float) -> str:
    """Links are comparable in Eb/N0 only if they agree in this."""
    return f"{bits_per_dimension:.4g} message bits per complex dimension, for each terminal"
