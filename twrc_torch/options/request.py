"""From a command's options and objects to a link that is ready to run."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._parts import name_of
from twrc_torch.demodulation.points import constellation_in, other_than_fsk
from twrc_torch.evaluation.link import Link, Replay, vector_size
from twrc_torch.evaluation.screening import screen
from twrc_torch.evaluation.torch_state import borrowed, isolated, stock_defaults
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.pair import TransmitterPair, with_second_interleaver
from twrc_torch.modulation.signature import has_signature
from twrc_torch.options.codes import with_sizes_of_code
from twrc_torch.options.constellations import (
    constellation_of,
    with_sizes_of_constellation,
)
from twrc_torch.options.execution import Run
from twrc_torch.options.fields import Options, distribute, names_in, picked, refuse_unknown
from twrc_torch.options.fit import check_fit, check_state
from twrc_torch.options.identity import identity_of, models_in, upgraded
from twrc_torch.options.objects import REPLACES, SETTINGS_OF, take_objects
from twrc_torch.options.parts import build_channel, build_receiver, build_transmitter
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import LDPC_ITERATIONS, Framing, Scenario, Topology
from twrc_torch.options.titles import title_of
from twrc_torch.parts.traits import Traits, loop_precision
from twrc_torch.receivers.base import Receiver
from twrc_torch.reporting.run_folder import Claim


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
