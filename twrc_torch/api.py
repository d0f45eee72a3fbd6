"""The public names, but for the one that needs Lightning."""

from twrc_torch import functional
from twrc_torch.algorithms.tone_chain import Pieces
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.channel.waveform import FSKModulator, MatchedFilterBank
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.turbo_code import TurboDecoder, TurboEncoder
from twrc_torch.experiments.code_design import design_code
from twrc_torch.experiments.exchange import exchange_sweep
from twrc_torch.experiments.exit import exit_chart
from twrc_torch.experiments.rate import information_rates
from twrc_torch.experiments.results import Comparison, Results
from twrc_torch.experiments.sweep import ber_sweep
from twrc_torch.protocols import (
    Arrivals,
    ChannelLike,
    DecoderLike,
    LikelihoodLike,
    Observation,
    ReceiverLike,
    SOMAPLike,
    TransmitterLike,
)
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.receive.likelihoods import OracleLikelihood, analytic_likelihood
from twrc_torch.receive.loop import Decoded, DecodedPair
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.pieces import PieceLikelihood
from twrc_torch.receive.receivers import RelayReceiver, TerminalReceiver
from twrc_torch.receive.soft_mapper import SOMAP
from twrc_torch.receive.trained import load_model
from twrc_torch.receive.unaligned_receiver import UnalignedReceiver
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.recordings.decode import decode_file
from twrc_torch.recordings.generate import generate_file
from twrc_torch.storage.run_folder import read_metrics
from twrc_torch.training.datasets import FileFrames, SimulatedFrames
from twrc_torch.training.learner import save_model
from twrc_torch.training.train import TrainingGrid, train
from twrc_torch.transmit.constellations import Constellation
from twrc_torch.transmit.transmitter import Transmitter

__all__ = [
    "Arrivals",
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
    "PieceLikelihood",
    "Pieces",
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
    "UnalignedReceiver",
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
