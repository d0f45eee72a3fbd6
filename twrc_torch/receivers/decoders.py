"""Finds the decoder for a transmitter's code, and checks the receiver's options against it."""

import inspect
import warnings
from collections.abc import Sequence

from torch import nn

from twrc_torch._parts import name_of
from twrc_torch.coding.encoder import TurboEncoder
from twrc_torch.coding.ldpc import LDPCCode, with_min_sum
from twrc_torch.coding.turbo import TurboDecoder
from twrc_torch.modulation.transmitter import Transmitter, on_backend
from twrc_torch.protocols import DecoderLike
from twrc_torch.receivers.weights import IterationWeights


def decoder_for(
    transmitter: Transmitter, given: DecoderLike | None, max_log: bool, min_sum: bool, backend: str
) -> DecoderLike | None:
    """An encoder with a `step` is its own decoder. Uncoded bits have None."""
    encoder = transmitter.encoder
    decoder = encoder if given is None and hasattr(encoder, "step") else given
    if min_sum and not (isinstance(decoder, LDPCCode) and "step" not in vars(decoder)):
        advice = ", which has max_log" if isinstance(encoder, TurboEncoder) else ""
        code = "no code" if isinstance(encoder, nn.Identity) else name_of(decoder or encoder)
        raise ValueError(
            f"min_sum needs an LDPC code whose step is not replaced, got {code}{advice}"
        )
    if decoder is None and isinstance(encoder, nn.Identity):
        return None
    if decoder is None and isinstance(encoder, TurboEncoder):
        stock = TurboDecoder(transmitter.k, max_log=max_log, backend=backend)
        return stock.to(transmitter.positions.device)
    if not hasattr(decoder, "step"):
        raise ValueError(
            f"the code {name_of(encoder)} needs a `step` method, of its own or in "
            f"the receiver's `code_decoder`; got {decoder and name_of(decoder)}"
        )
    if max_log:
        advice = "; an LDPC code has min_sum" if isinstance(decoder, LDPCCode) else ""
        warnings.warn(
            f"max_log has no effect on the given {name_of(decoder)}{advice}", stacklevel=4
        )
    decoder = on_backend(decoder, backend)
    return with_min_sum(decoder) if min_sum else decoder


def check_weights(weights: IterationWeights, decoders: Sequence[object], iterations: int) -> None:
    for decoder in decoders:
        if not isinstance(decoder, TurboDecoder | LDPCCode):
            raise ValueError("iteration weights need the turbo decoder or an LDPC code")
        try:
            inspect.signature(decoder.step).bind("channel", "state", weights=None)
        except TypeError:
            raise ValueError(f"the step of {name_of(decoder)} takes no weights") from None
        edges = decoder.edges if isinstance(decoder, LDPCCode) else 0
        if getattr(weights, "edges", 0) not in (0, edges):
            raise ValueError(
                f"the weights are for a code of {weights.edges} edges, but this one has {edges}"
            )
    if weights.iterations != iterations:
        raise ValueError(f"the weights are for {weights.iterations} iterations, got {iterations}")
