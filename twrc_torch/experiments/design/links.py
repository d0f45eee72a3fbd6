"""The link that was asked for, with other codes in it."""

import dataclasses
from typing import Any

from twrc_torch._parts import name_of
from twrc_torch.demodulation.refining import RefiningSOMAP
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.options.request import Request
from twrc_torch.options.scenario import Framing
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.relay import RelayReceiver
from twrc_torch.receivers.terminal import TerminalReceiver


def check_parts(request: Request) -> None:
    receiver = request.objects.get("receiver")
    if not request.traits.stock.receiver:
        raise ValueError(
            "a design needs a RelayReceiver or TerminalReceiver, whose parts may be your own; "
            f"{name_of(receiver)} runs only as a whole"
        )
    request.check_sends_symbols("a design")
    if request.scenario.decoder == "joint":
        raise ValueError("an LDPC code goes with decoder xor or separate, got joint")


def with_code(request: Request, **code: Any) -> Request:
    """Of a transmitter object only the sizes are kept, and of a receiver all but its decoder."""
    plain = {name: getattr(Framing, name) for name in ("uncoded", "code", "degrees", "code_seed")}
    scenario = dataclasses.replace(request.scenario, **plain | code)
    objects = {role: part for role, part in request.objects.items() if role != "transmitter"}
    request = dataclasses.replace(request, scenario=scenario, objects=objects)
    if "receiver" not in objects:
        return request
    given, loop = objects["receiver"], objects["receiver"].loop
    options = {name: getattr(loop, name) for name in ("feedback", "early_stop", "backend")}
    options |= {"iterations": scenario.iterations}
    options |= {"somap": None if isinstance(loop.somap, RefiningSOMAP) else loop.somap}
    with stock_defaults():
        transmitter = request.transmitter()
        if scenario.terminals == 1:
            receiver: Receiver = TerminalReceiver(transmitter, given.likelihood, **options)
        else:
            receiver = RelayReceiver(transmitter, given.likelihood, decoder=loop.kind, **options)
    return dataclasses.replace(
        request, objects=objects | {"transmitter": transmitter, "receiver": receiver}
    )
