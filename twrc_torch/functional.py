"""The signal-processing steps as functions. LLRs are log P(1)/P(0)."""

from twrc_torch.coding.turbo_code import (
    bcjr,
    rate_matching_positions,
    turbo_decode,
    turbo_encode,
    umts_interleaver,
)
from twrc_torch.receive.likelihoods import log_likelihood
from twrc_torch.receive.soft_mapper import pair_somap, somap
from twrc_torch.transmit.transmitter import bit_interleaver, bits_to_tones

__all__ = [
    "bcjr",
    "bit_interleaver",
    "bits_to_tones",
    "log_likelihood",
    "pair_somap",
    "rate_matching_positions",
    "somap",
    "turbo_decode",
    "turbo_encode",
    "umts_interleaver",
]
