"""The signature: the second terminal negates symbols 1, 3, 5, ... of every frame.

Its gain then seems to turn by half a cycle in each symbol, which tells a relay whose gain is whose.
The gains that a channel reports, and that a likelihood takes, are the fading's and lack the signs.
"""

import warnings

import torch
from torch import Tensor, nn

from twrc_torch._checks import name_of


def signs(symbols: int, like: Tensor, first: int = 0) -> Tensor:
    """Those of the second terminal, [symbols, 1], from the symbol `first` on."""
    numbers = torch.arange(first, first + symbols, device=like.device)
    return (1 - 2 * (numbers % 2)).to(like.real.dtype).unsqueeze(-1)


def signs_for(x: Tensor) -> Tensor:
    """Those for x [..., symbols, size]."""
    if x.dim() < 2:
        raise ValueError("a signature needs an axis of symbols, got one symbol alone")
    return signs(x.shape[-2], x)


def signed(gains: Tensor, first: int = 0) -> Tensor:
    """Gains [..., symbols, 2] with the signs put in, or taken out again."""
    second = signs(gains.shape[-2], gains, first) if first else signs_for(gains)
    return gains * torch.cat([torch.ones_like(second), second], dim=-1)


class Signable:
    """A stock part that can be told of the signature."""

    signature = False
    minds_signs = True  # whether it goes wrong if it is not told

    def take_signature(self, signature: bool, terminals: int = 2) -> None:
        if not isinstance(signature, bool):
            raise TypeError(f"signature must be True or False, got {signature!r}")
        if signature and terminals != 2:
            raise ValueError(f"a signature needs 2 terminals, got terminals {terminals}")
        if signature != self.signature:  # without one it keeps the attributes that identify it
            self.signature = signature

    def with_signs(self, gains: Tensor) -> Tensor:
        return signed(gains) if self.signature else gains


def has_signature(part: object) -> bool:
    """Whether it says so by the attribute `signature`, or a stock part within it does."""
    return any(getattr(x, "signature", None) is True for x in [part, *_signable_in(part)])


def signature_needed(part: object) -> bool | None:
    """Whether a likelihood is for a signal with a signature; None if it suits both."""
    return next((x.signature for x in _signable_in(part) if x.minds_signs), None)


def check_signature(likelihood: object, signature: bool, is_trusted: bool) -> None:
    """Refuses a likelihood for the other kind of signal. A user's code may be mending that."""
    if signature_needed(likelihood) in (None, signature):
        return
    made, got = ("no", "one") if signature else ("a", "none")
    remedy = "use one that was made for it, such as csi blind" if signature else "give signature"
    message = (
        f"the likelihood {name_of(likelihood)} is for a signal with {made} signature, but the "
        f"link has {got}; {remedy}"
    )
    if is_trusted:
        raise ValueError(message)
    warnings.warn(message, stacklevel=3)


def _signable_in(part: object) -> list[Signable]:
    modules = part.modules() if isinstance(part, nn.Module) else ()
    return [x for x in modules if isinstance(x, Signable)]
