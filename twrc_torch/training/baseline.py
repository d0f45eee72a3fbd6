"""The analytic receiver that a learned one is validated against."""

import contextlib
import dataclasses
from collections.abc import Iterator

from torch import nn

from twrc_torch._parts import is_stock
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.options.parts import build_receiver
from twrc_torch.options.request import Request


@contextlib.contextmanager
def analytic_link(request: Request, learned: Link) -> Iterator[Link]:
    """On the same transmitter and channel. Raises ValueError if it cannot decode them."""
    scenario = dataclasses.replace(request.scenario, demapper=None, module=None, weights=None)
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
            code_decoder=None if trainable or is_stock(decoder) else decoder,
        )
    with dataclasses.replace(request, scenario=scenario, objects=parts).link() as link:
        yield link
