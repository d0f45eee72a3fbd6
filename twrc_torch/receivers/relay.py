"""The relay's receiver: from matched-filter outputs to the XOR of the two messages."""

from collections.abc import Sequence

from torch import nn

from twrc_torch._allowed import DECODERS, check_choice
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.demodulation.blind import BlindLikelihood
from twrc_torch.demodulation.likelihoods import named_likelihood
from twrc_torch.demodulation.refining import somap_for
from twrc_torch.modulation.pair import as_one, transmitters_in
from twrc_torch.modulation.signature import Signable, check_signature, has_signature
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.parts.traits import is_trusted
from twrc_torch.protocols import DecoderLike, LikelihoodLike, SOMAPLike, TransmitterLike
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.loop import IterativeLoop
from twrc_torch.receivers.weights import IterationWeights

MAX_JOINT_ORDER, MAX_SEPARATE_ENTRIES = 32, 2**27  # of a frame's tables


class RelayReceiver(Signable, Receiver):
    """The relay's receiver. It decodes the XOR of the two terminals' messages by BICM-ID.

    It computes a table of likelihoods once, and then iterates between the soft mapper (SOMAP) and
    the decoder. Call it with y [..., symbols, M] and N0, and with the gains if it has CSI. It
    returns a `Decoded`, whose LLRs [..., k] are differentiable in all three.

    Args:
        transmitter: what both terminals used; for decoder "separate", a tuple of one for each.
        likelihood: a `csi` name, for Rayleigh fading at unit energies ("blind" estimates
            the energies and the memory); or any `LikelihoodLike`.
        decoder: "xor" decodes the XOR codeword, as the paper does. "joint" decodes both
            codewords on the product trellis and takes the XOR last; it needs M ≤ 32. "separate"
            runs a decoder for each terminal, and returns both messages too.
        signature: the second terminal negates every other symbol. "blind" needs that for the joint
            and separate decoders. A likelihood module that has a signature implies it.
        iterations: the most that a frame gets.
        feedback: pass the decoder's beliefs back to the SOMAP. Without that it is plain BICM.
        early_stop: stop a frame once every LLR has reached ±14, or an LDPC code's checks hold.
        max_log: use max-log in the constituent decoders.
        min_sum: use min-sum in the checks of an LDPC code.
        weights: trainable scales for each iteration.
        code_decoder: replaces the turbo decoder; see `DecoderLike`.
            An encoder with a `step` is its own decoder.
        somap: replaces the soft mapper; see `SOMAPLike`.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import RelayReceiver, Transmitter, TwoSourceChannel
    >>> transmitter = Transmitter(order=4, k=100, n=200)
    >>> u1, u2 = torch.randint(2, (2, 100), generator=torch.Generator().manual_seed(0))
    >>> y, _ = TwoSourceChannel(4)(transmitter(u1), transmitter(u2), n0=0.001, generator=0)
    >>> bool((RelayReceiver(transmitter)(y, 0.001).bits == u1 ^ u2).all())
    True
    """

    terminals, minds_signs = 2, False  # only its likelihood may

    def __init__(
        self,
        transmitter: Transmitter | Sequence[Transmitter],
        likelihood: str | LikelihoodLike = "none",
        *,
        decoder: str = "xor",
        signature: bool = False,
        iterations: int = 30,
        feedback: bool = True,
        early_stop: bool = True,
        max_log: bool = False,
        min_sum: bool = False,
        weights: IterationWeights | None = None,
        code_decoder: DecoderLike | None = None,
        somap: SOMAPLike | None = None,
        backend: str = "auto",
    ) -> None:
        check_choice("decoder", decoder, DECODERS)
        sender = as_one(transmitter)
        _check_signal(sender, decoder)
        if not callable(likelihood):
            named = named_likelihood(str(likelihood), None, 2, backend, signature=signature)
            likelihood = named.to(sender.positions.device)
        signature = has_signature(likelihood) or signature
        _check_likelihood(likelihood, decoder, signature)
        loop = IterativeLoop(
            sender,
            decoder,
            somap=somap_for(
                likelihood, somap, feedback and (decoder == "xor" or signature), backend
            ),
            decoder=code_decoder,
            iterations=iterations,
            feedback=feedback,
            early_stop=early_stop,
            max_log=max_log,
            min_sum=min_sum,
            weights=weights,
            backend=backend,
        )
        if decoder == "joint" and isinstance(loop.decoder, LDPCCode):
            raise ValueError("an LDPC code goes with decoder xor or separate, got joint")
        super().__init__(sender, likelihood, loop)
        self.take_signature(signature)


def _check_likelihood(likelihood: LikelihoodLike, decoder: str, signature: bool) -> None:
    if signature is True:
        check_signature(likelihood, signature, is_trusted(likelihood))
    parts = likelihood.modules() if isinstance(likelihood, nn.Module) else ()
    if decoder != "xor" and any(isinstance(x, BlindLikelihood) and not x.signature for x in parts):
        raise ValueError(
            f"csi blind needs decoder xor, or --signature (in Python, signature=True); got "
            f"{decoder} without it, and blind estimates then lose track of which gain is whose"
        )


def _check_signal(transmitter: TransmitterLike, decoder: str) -> None:
    is_pair = len(transmitters_in(transmitter)) == 2
    if decoder == "separate" and not is_pair:
        raise ValueError(
            "decoder separate needs a tuple of two transmitters with different interleaver seeds, "
            "got one"
        )
    if decoder != "separate" and is_pair:
        raise ValueError(f"two transmitters need decoder separate, got {decoder}")
    order, symbols = transmitter.order, transmitter.symbols
    if decoder == "joint" and order > MAX_JOINT_ORDER:
        raise ValueError(f"joint decoding needs an order up to {MAX_JOINT_ORDER}, got {order}")
    if decoder == "separate" and symbols * order**2 > MAX_SEPARATE_ENTRIES:
        raise ValueError(
            f"separate decoding needs symbols × order² up to {MAX_SEPARATE_ENTRIES}, got "
            f"{symbols} symbols and order {order}"
        )
