"""The public names, but for the one that needs Lightning."""

from twrc_torch import functional
from twrc_torch.channels.impairments import Impairments
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.coding.encoder import TurboEncoder
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.turbo import TurboDecoder
from twrc_torch.demodulation.blind import BlindLikelihood
from twrc_torch.demodulation.likelihoods import analytic_likelihood
from twrc_torch.demodulation.oracle import OracleLikelihood
from twrc_torch.demodulation.somap import SOMAP
from twrc_torch.evaluation.comparison import Comparison
from twrc_torch.evaluation.results import Results
from twrc_torch.experiments.ber import ber_sweep
from twrc_torch.experiments.design.design import design_code
from twrc_torch.experiments.exchange import exchange_sweep
from twrc_torch.experiments.exit import exit_chart
from twrc_torch.experiments.rate import information_rates
from twrc_torch.experiments.train import train
from twrc_torch.experiments.training_grid import TrainingGrid
from twrc_torch.learning.model_file import load_model
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.modulation.waveform import FSKModulator, MatchedFilterBank
from twrc_torch.protocols import (
    ChannelLike,
    DecoderLike,
    LikelihoodLike,
    Observation,
    ReceiverLike,
    SOMAPLike,
    TransmitterLike,
)
from twrc_torch.receivers.loop import Decoded, DecodedPair
from twrc_torch.receivers.relay import RelayReceiver
from twrc_torch.receivers.terminal import TerminalReceiver
from twrc_torch.receivers.weights import IterationWeights
from twrc_torch.reporting.metrics import read_metrics
from twrc_torch.signals.decode import decode_file
from twrc_torch.signals.generate import generate_file
from twrc_torch.training.datasets import FileFrames, SimulatedFrames
from twrc_torch.training.saving import save_model

__all__ = [
    "BlindLikelihood",
    "ChannelLike",
    "Comparison",
    "Constellation",
    "Decoded",
    "DecodedPair",
    "DecoderLike",
    "FSKModulator",
    "FileFrames",
    "Impairments",
    "IterationWeights",
    "LDPCCode",
    "LikelihoodLike",
    "MatchedFilterBank",
    "MemoryLikelihood",
    "NeuralLikelihood",
    "Observation",
    "OracleLikelihood",
    "ReceiverLike",
    "RelayReceiver",
    "Results",
    "SOMAP",
    "SOMAPLike",
    "SimulatedFrames",
    "TerminalReceiver",
    "Transmitter",
    "TransmitterLike",
    "TurboDecoder",
    "TurboEncoder",
    "TwoSourceChannel",
    "analytic_likelihood",
    "ber_sweep",
    "decode_file",
    "design_code",
    "exchange_sweep",
    "exit_chart",
    "functional",
    "generate_file",
    "information_rates",
    "load_model",
    "save_model",
    "read_metrics",
    "TrainingGrid",
    "train",
]
