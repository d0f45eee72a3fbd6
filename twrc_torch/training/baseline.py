"""The links that a learned one is validated against."""

import contextlib
import dataclasses
from collections.abc import Iterator

from torch import nn

from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.options.codes import CODE_OPTIONS
from twrc_torch.options.parts import build_receiver
from twrc_torch.options.request import Request
from twrc_torch.options.scenario import Framing, Scenario
from twrc_torch.parts.traits import is_analytic, is_trusted
from twrc_torch.reporting.display import Display
from twrc_torch.training.learner import Learner


def baselines(
    request: Request, learned: Link, learner: Learner, stack: contextlib.ExitStack, display: Display
) -> dict[str, Link]:
    """The analytic receiver, the oracle if that knows more, and FSK if the signal is another."""
    links = {}

    def add(name: str, link: contextlib.AbstractContextManager[Link]) -> None:
        try:
            links[name] = stack.enter_context(link)
        except ValueError as reason:
            if name != "oracle":
                display.say(f"no {name} baseline: {reason}")

    is_same = learner.place is None and learned.loop and is_analytic(learned.opened.likelihood)
    if not is_same and learned.vector_size is None:
        add("analytic", _link_with(None, request, learned))
    given = getattr(learned.channel, "impairments", None) if learned.traits.plain_signal else None
    if links and given and (given.has_offsets or given.burst_probability):
        add("oracle", _link_with("oracle", request, learned))
    if not learned.sends_tones and learned.replay is None:
        add("FSK", _with_fsk(request, learned))
    return links


@contextlib.contextmanager
def _link_with(demapper: str | None, request: Request, learned: Link) -> Iterator[Link]:
    """On the same transmitter and channel. Raises ValueError if it cannot decode them."""
    scenario = _analytic(request, demapper=demapper, constellation=learned.constellation)
    decoder = None if learned.loop is None else learned.loop.decoder
    trainable = isinstance(decoder, nn.Module) and any(
        p.requires_grad for p in decoder.parameters()
    )
    parts = {"transmitter": learned.transmitter, "channel": learned.channel}
    with stock_defaults():
        parts["receiver"] = build_receiver(
            scenario,
            learned.transmitter,
            learned.channel,
            learned.backend,
            learned.constellation,
            code_decoder=None if trainable or is_trusted(decoder) else decoder,
        )
    with dataclasses.replace(request, scenario=scenario, objects=parts).link() as link:
        yield link


@contextlib.contextmanager
def _with_fsk(request: Request, learned: Link) -> Iterator[Link]:
    """The same bits in the same dimensions of the same channel, with the turbo code or none."""
    scenario, dimensions = request.scenario, learned.dimensions
    order = max(1 << dimensions.bit_length() - 1, 2)
    n = learned.transmitter.symbols * dimensions // order * (order.bit_length() - 1)
    if n < scenario.k:
        raise ValueError(f"it has room for {n} bits in these dimensions, and k is {scenario.k}")
    objects = {role: part for role, part in request.objects.items() if role == "channel"}
    with stock_defaults():  # a channel of the user's must get vectors, as before
        tones = Constellation.named("fsk", order)
    is_joint = scenario.csi == "full" and scenario.terminals == 2 and not scenario.uncoded
    signal = {name: getattr(Framing, name) for name in CODE_OPTIONS} | {"order": order}
    signal |= {"n": None if scenario.uncoded else n, "decoder": "joint" if is_joint else "xor"}
    scenario = _analytic(request, constellation=tones, iterations=Scenario.iterations, **signal)
    with dataclasses.replace(request, scenario=scenario, objects=objects).link() as link:
        yield link


def _analytic(request: Request, **changes: object) -> Scenario:
    plain = {"demapper": None, "module": None, "weights": None}
    return dataclasses.replace(request.scenario, **plain | changes)  # type: ignore[arg-type]
