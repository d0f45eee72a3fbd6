"""The signal-processing steps as functions. LLRs are log P(1)/P(0)."""

from twrc_torch.coding.bcjr import bcjr
from twrc_torch.coding.encoder import turbo_encode
from twrc_torch.coding.interleaver import umts_interleaver
from twrc_torch.coding.rate_matching import rate_matching_positions
from twrc_torch.coding.turbo import turbo_decode
from twrc_torch.demodulation.likelihoods import log_likelihood
from twrc_torch.demodulation.somap import pair_somap, somap
from twrc_torch.modulation.fsk import bits_to_tones
from twrc_torch.modulation.transmitter import bit_interleaver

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
