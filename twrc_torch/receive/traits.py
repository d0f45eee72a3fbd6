"""What each part of a link is, for all the code that builds or runs one.

A part is *stock* if a call would run this package's `forward` and nothing else. Then the run may
look inside it, and a kernel may stand in for it. It is *trusted* if no code of the user's is
anywhere within it. Then its outputs need no checks, and the options say all about it.
"""

import dataclasses
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import nn

from twrc_torch._checks import is_trusted, runs_as
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.receive.receivers import Receiver
from twrc_torch.receive.soft_mapper import SOMAP, RefiningSOMAP
from twrc_torch.receive.tones import AnalyticLikelihood
from twrc_torch.transmit.transmitter import Transmitter, transmitters_in


class Roles(NamedTuple):
    """An answer for each part. One that is absent will be built from options, and so is True."""

    transmitter: bool
    channel: bool
    receiver: bool
    likelihood: bool  # as stock, only the analytic ones count
    somap: bool
    decoder: bool = True  # of this and the next, only whether it is trusted is asked
    points: bool = True


@dataclasses.dataclass(frozen=True)
class Traits:
    """What holds of a link's parts for a whole run.

    Attributes:
        plain_signal: whether y comes from a stock channel with stock impairments.
        takes_mixed_n0: whether one batch may hold a noise density for each frame.
        input_precision: for y and the gains. None leaves them as they are between two own parts.
        loop_precision: float32, and so the kernels', unless the caller made the loop wider.
        draws_globally, is_threadsafe: what `screen` found out by trying the parts.
    """

    stock: Roles
    trusted: Roles
    plain_signal: bool
    takes_mixed_n0: bool
    input_precision: torch.dtype | None
    loop_precision: torch.dtype
    draws_globally: bool = False
    is_threadsafe: bool = True

    @staticmethod
    def of(
        transmitter: object = None,
        channel: object = None,
        receiver: object = None,
        points: object = None,
    ) -> "Traits":
        # We look only inside a stock receiver. Any other answers for the parts within it.
        ours = receiver if is_stock_receiver(receiver) else None
        likelihood, somap = (ours.likelihood, ours.loop.somap) if ours else [receiver] * 2
        stock = Roles(
            transmitter=transmitter is None
            or all(runs_as(x, Transmitter) for x in transmitters_in(transmitter)),
            channel=channel is None or runs_as(channel, TwoSourceChannel),
            receiver=receiver is None or ours is not None,
            likelihood=ours.has_analytic_likelihood if ours else receiver is None,
            somap=ours.loop.has_stock_somap if ours else receiver is None,
        )
        decoder = ours and ours.loop.decoder
        parts = transmitter, channel, receiver, likelihood, somap, decoder, points
        trusted = Roles(*(part is None or is_trusted(part) for part in parts))
        impairments = getattr(channel, "impairments", Impairments())
        is_wide = (_dtypes(likelihood) or {torch.get_default_dtype()}) == {torch.float64}
        has_our_somap = stock.somap or any(runs_as(somap, x) for x in (SOMAP, RefiningSOMAP))
        return Traits(
            stock,
            trusted,
            plain_signal=stock.channel and type(impairments) is Impairments,
            takes_mixed_n0=stock.channel and bool(ours) and has_our_somap,
            input_precision=_float(is_wide) if stock.channel or trusted.likelihood else None,
            loop_precision=loop_precision(receiver),
        )

    @property
    def is_all_analytic(self) -> bool:
        """Whether no user's code and no learned weights come before the loop."""
        stock = self.stock.likelihood and self.stock.somap
        return self.plain_signal and self.trusted.likelihood and stock


def is_stock_receiver(part: object) -> TypeGuard[Receiver]:
    """Whether its likelihood and its loop may be run one by one, in place of calling it."""
    return runs_as(part, Receiver)


def ignores_phases(receiver: Any) -> bool:
    """Whether it may get complex gains where `csi` allows only amplitudes.

    An analytic likelihood knows its own CSI, also with a hook or in a subclass.
    """
    return (
        is_stock_receiver(receiver)
        and isinstance(receiver.likelihood, AnalyticLikelihood)
        and receiver.loop.has_stock_somap
    )


def loop_precision(receiver: Any) -> torch.dtype:
    """float64 if the receiver's loop or trusted likelihood holds any, and otherwise float32.

    A wrapper has no say, even one that shows the `loop` of the receiver inside it.
    """
    if not isinstance(receiver, Receiver):
        return torch.float32
    likelihood = receiver.likelihood if is_trusted(receiver.likelihood) else None
    return _float(torch.float64 in _dtypes(receiver.loop) | _dtypes(likelihood))


def _dtypes(part: object) -> set[torch.dtype]:
    """The real precisions of a module's floating-point and complex tensors."""
    tensors = [*part.parameters(), *part.buffers()] if isinstance(part, nn.Module) else []
    return {x.real.dtype for x in tensors if x.is_floating_point() or x.is_complex()}


def _float(is_wide: bool) -> torch.dtype:
    return torch.float64 if is_wide else torch.float32
