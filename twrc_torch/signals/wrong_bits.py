"""Explains frames that converge, and yet are far from the bits that the file calls true."""

from typing import Any

import torch
from torch import Tensor

from twrc_torch._ranges import as_ranges
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.modulation.pair import transmitters_in

FAR = 0.2  # the share of wrong bits beyond which no error floor is to blame
_LEAST_BITS = 32  # so that nothing matches by chance


def cause_of_wrong_bits(
    transmitter: Any, decoded: Tensor, truth: Tensor, is_converged: Tensor
) -> str:
    """From the decoded and the true bits [frames, k] of some consecutive frames."""
    code, sure, true = (
        transmitters_in(transmitter)[0].encoder,
        decoded[is_converged],
        truth[is_converged],
    )
    is_ldpc = isinstance(code, LDPCCode)

    def agree(these: Tensor, those: Tensor) -> bool:
        return these.numel() >= _LEAST_BITS and float((these != those).float().mean()) < FAR / 4

    if is_ldpc and (start := _place_in(code(sure.to(code.graph.device)).cpu(), true)) is not None:
        place = {0: "first", code.length - code.k: "last"}.get(start)
        place = place or as_ranges(range(start, start + code.k))
        cause = f"the message lies elsewhere in the codeword; give --message-positions {place}"
    elif agree(sure, 1 - true):
        cause = "the true bits are the inverse of the decoded message"
    elif agree(sure, true.flip(-1)):
        cause = "the true bits are the decoded message in reverse order"
    elif agree(decoded[1:], truth[:-1]) or agree(decoded[:-1], truth[1:]):
        cause = "the true bits are the messages of the neighbouring frames"
    else:
        cause = "the true bits are not these frames' messages, as this code places them"
    return f"frames converge, but their bits are wrong: {cause}"


def _place_in(codewords: Tensor, messages: Tensor) -> int | None:
    """Where the messages start in their codewords, if they lie there in one piece."""
    (_, length), k = codewords.shape, messages.shape[1]
    spectra = [torch.fft.rfft(1 - 2 * x.double(), length) for x in (codewords, messages)]
    likeness = torch.fft.irfft((spectra[0] * spectra[1].conj()).sum(0), length)[: length - k + 1]
    is_there = messages.numel() >= _LEAST_BITS and likeness.max() > (1 - FAR / 2) * messages.numel()
    return int(likeness.argmax()) if is_there else None
