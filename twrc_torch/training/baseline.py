"""The receivers that a learned one is validated against."""

import contextlib
import dataclasses
from collections.abc import Iterator

from torch import nn

from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.options.parts import build_receiver
from twrc_torch.options.request import Request
from twrc_torch.parts.traits import is_trusted
from twrc_torch.reporting.display import Display


def baselines(
    request: Request, learned: Link, stack: contextlib.ExitStack, display: Display
) -> dict[str, Link]:
    """The analytic receiver if it can decode the link, and the oracle if that knows more."""
    links = {}
    try:
        links["analytic"] = stack.enter_context(_link_with(None, request, learned))
    except ValueError as reason:
        display.say(f"no analytic baseline: {reason}")
    given = getattr(learned.channel, "impairments", None) if learned.traits.plain_signal else None
    if links and given and (given.has_offsets or given.burst_probability):
        with contextlib.suppress(ValueError):
            links["oracle"] = stack.enter_context(_link_with("oracle", request, learned))
    return links


@contextlib.contextmanager
def _link_with(demapper: str | None, request: Request, learned: Link) -> Iterator[Link]:
    """On the same transmitter and channel. Raises ValueError if it cannot decode them."""
    scenario = dataclasses.replace(request.scenario, demapper=demapper, module=None, weights=None)
    decoder = None if learned.loop is None else learned.loop.decoder
    trainable = isinstance(decoder, nn.Module) and any(
        p.requires_grad for p in decoder.parameters()
    )
    parts = {"transmitter": learned.transmitter, "channel": learned.channel}
    with stock_defaults():
        parts["receiver"] = build_receiver(
            scenario,
            **parts,
            backend=learned.backend,
            code_decoder=None if trainable or is_trusted(decoder) else decoder,
        )
    with dataclasses.replace(request, scenario=scenario, objects=parts).link() as link:
        yield link
