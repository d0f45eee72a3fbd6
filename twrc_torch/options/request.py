"""From a command's options and objects to a link that is ready to run."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, cast

import torch
from torch import nn

from twrc_torch._checks import check_energy
from twrc_torch._parts import name_of
from twrc_torch._randomness import Draws
from twrc_torch.channels.clarke import check_cycles
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.demodulation.blind import check_blind_size
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.evaluation.link import Link, Replay
from twrc_torch.evaluation.screening import screen
from twrc_torch.evaluation.torch_state import borrowed, isolated, stock_defaults
from twrc_torch.modulation.pair import TransmitterPair, transmitters_in, with_second_interleaver
from twrc_torch.modulation.transmitter import Transmitter, check_loaded_positions
from twrc_torch.options.codes import with_sizes_of_code
from twrc_torch.options.execution import Run
from twrc_torch.options.fields import Options, distribute, names_in, picked, refuse_unknown
from twrc_torch.options.identity import identity_of, models_in, upgraded
from twrc_torch.options.objects import REPLACES, SETTINGS_OF, take_objects
from twrc_torch.options.parts import build_channel, build_receiver, build_transmitter
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import LDPC_ITERATIONS, Framing, Scenario, Topology
from twrc_torch.options.titles import title_of
from twrc_torch.parts.traits import Traits, is_trusted, loop_precision
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.loop import IterativeLoop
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
    if "transmitter" not in objects:
        values = with_sizes_of_code(values)
    elif isinstance(objects["transmitter"], TransmitterPair):
        if Topology(values.get("terminals", 2)).terminals != 2:
            raise ValueError("two transmitters need terminals 2, got 1")
        values.setdefault("decoder", "separate")
    if picked(values, Framing).code != "turbo":
        values.setdefault("iterations", LDPC_ITERATIONS)
    scenario, runtime, run, *others = distribute(values, Scenario, Runtime, Run, *groups)
    if receiver is not None:
        runtime = _runtime_with(receiver, runtime)
    return [Request(scenario, runtime, run, objects), *others]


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
        models = (scenario.demapper, scenario.weights)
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
            parts = self._parts()
        link = Link(
            *parts,
            terminals=self.scenario.terminals,
            csi=self.settings.get("csi"),
            seed=self.run.seed,
            device=device,
            backend=self.runtime.backend,
            replay=self.replay,
        )
        _check_state(link)
        _check_fit(link)
        return link

    def transmitter(self) -> Any:
        given = self.objects.get("transmitter")
        made = build_transmitter(self.scenario, self.runtime.backend) if given is None else given
        if self.scenario.decoder == "separate" and not isinstance(made, TransmitterPair):
            return with_second_interleaver(made)
        return made

    def _parts(self) -> tuple[Any, Any, Any]:
        transmitter, backend = self.transmitter(), self.runtime.backend
        channel, receiver = self.objects.get("channel"), self.objects.get("receiver")
        if channel is None:
            channel = build_channel(self.scenario, backend)
        if receiver is None:
            receiver = build_receiver(self.scenario, transmitter, channel, backend)
        return transmitter, channel, receiver


def _check_state(link: Link) -> None:
    """It may have changed since a part was made, and a sweep trusts what stock parts compute."""
    for role in REPLACES:
        part = getattr(link, role)
        tensors = [*part.parameters(), *part.buffers()] if isinstance(part, nn.Module) else []
        if any(x.is_meta for x in tensors):
            raise ValueError(f"the {role} {name_of(part)} is on the meta device, and has no values")
    for module in link.modules():
        if isinstance(module, TwoSourceChannel | ToneLikelihood) and hasattr(module, "energy"):
            check_energy(module.energy)  # type: ignore[arg-type]
        if isinstance(module, Transmitter | IterativeLoop):
            check_loaded_positions(module, None)


def _check_fit(link: Link) -> None:
    """Stock parts that were made for different signals would run, and give nonsense."""
    transmitter, channel = link.transmitter, link.channel
    if link.traits.stock.channel and isinstance(channel, TwoSourceChannel):
        if channel.order != transmitter.order:
            raise ValueError(
                f"the channel is for order {channel.order}, but the transmitter has order "
                f"{transmitter.order}"
            )
        check_cycles(channel.fading.doppler or 0, transmitter.symbols)
        energy = float(channel.energy[: link.terminals].mean())
        if abs(energy - 1) > 1e-4:
            warnings.warn(
                f"Eb/N0 is stated for a mean energy of 1, but the channel's is {energy:g}",
                stacklevel=2,
            )
    if link.loop is None:
        return
    receiver = link.opened
    if link.traits.trusted.likelihood and getattr(receiver.likelihood, "takes_priors", False):
        check_blind_size(receiver.frame_shape)
    sizes = transmitter.k, transmitter.symbols, transmitter.order
    expected = link.loop.k, *receiver.frame_shape
    advice = "pass the transmitter that it was made with"
    if sizes != expected:
        raise ValueError(
            f"the receiver is for (k, symbols, order) = {expected}, but the transmitter has "
            f"{sizes}; {advice}"
        )
    positions = link.loop.positions.cpu()
    if not link.traits.stock.transmitter:
        return
    for sender, decoder in zip(transmitters_in(transmitter), link.loop.decoders, strict=False):
        if _is_another_code(sender.encoder, decoder):
            raise ValueError(f"the receiver is for another code; {advice}")
    if not positions.equal(cast(Transmitter, transmitter).positions.cpu()):
        raise ValueError(f"the receiver is for another interleaver or puncturing; {advice}")


def _is_another_code(encoder: Any, decoder: Any) -> bool:
    """A decoder may have other checks of the same code, so a few codewords are put to it."""
    if not (is_trusted(encoder) and is_trusted(decoder)):
        return False
    if not (isinstance(encoder, LDPCCode) and isinstance(decoder, LDPCCode)):
        return isinstance(encoder, LDPCCode) or isinstance(decoder, LDPCCode)
    bits = Draws("fit", range(8)).bits("messages", encoder.k)
    first, second = (code(bits.to(code.graph.device)).cpu() for code in (encoder, decoder))
    return not first.equal(second)
