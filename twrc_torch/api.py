"""Every public name except `ReceiverTask`, which needs Lightning. Import nothing else here.

`as` tells a type checker that the name is exported.
"""

from twrc_torch import functional as functional
from twrc_torch.algorithms.tone_chain import Pieces as Pieces
from twrc_torch.channel.impairments import Impairments as Impairments
from twrc_torch.channel.two_source import TwoSourceChannel as TwoSourceChannel
from twrc_torch.channel.waveform import FSKModulator as FSKModulator
from twrc_torch.channel.waveform import MatchedFilterBank as MatchedFilterBank
from twrc_torch.coding.ldpc import LDPCCode as LDPCCode
from twrc_torch.coding.turbo_code import TurboDecoder as TurboDecoder
from twrc_torch.coding.turbo_code import TurboEncoder as TurboEncoder
from twrc_torch.experiments.code_design import design_code as design_code
from twrc_torch.experiments.exchange import exchange_sweep as exchange_sweep
from twrc_torch.experiments.exit import exit_chart as exit_chart
from twrc_torch.experiments.rate import information_rates as information_rates
from twrc_torch.experiments.results import Comparison as Comparison
from twrc_torch.experiments.results import Results as Results
from twrc_torch.experiments.sweep import ber_sweep as ber_sweep
from twrc_torch.protocols import Arrivals as Arrivals
from twrc_torch.protocols import ChannelLike as ChannelLike
from twrc_torch.protocols import DecoderLike as DecoderLike
from twrc_torch.protocols import LikelihoodLike as LikelihoodLike
from twrc_torch.protocols import Observation as Observation
from twrc_torch.protocols import ReceiverLike as ReceiverLike
from twrc_torch.protocols import SOMAPLike as SOMAPLike
from twrc_torch.protocols import TransmitterLike as TransmitterLike
from twrc_torch.receive.blind import BlindLikelihood as BlindLikelihood
from twrc_torch.receive.likelihoods import OracleLikelihood as OracleLikelihood
from twrc_torch.receive.likelihoods import analytic_likelihood as analytic_likelihood
from twrc_torch.receive.loop import Decoded as Decoded
from twrc_torch.receive.loop import DecodedPair as DecodedPair
from twrc_torch.receive.neural import MemoryLikelihood as MemoryLikelihood
from twrc_torch.receive.neural import NeuralLikelihood as NeuralLikelihood
from twrc_torch.receive.pieces import PieceLikelihood as PieceLikelihood
from twrc_torch.receive.receivers import RelayReceiver as RelayReceiver
from twrc_torch.receive.receivers import TerminalReceiver as TerminalReceiver
from twrc_torch.receive.soft_mapper import SOMAP as SOMAP
from twrc_torch.receive.trained import load_model as load_model
from twrc_torch.receive.unaligned_receiver import UnalignedReceiver as UnalignedReceiver
from twrc_torch.receive.weights import IterationWeights as IterationWeights
from twrc_torch.recordings.decode import decode_file as decode_file
from twrc_torch.recordings.generate import generate_file as generate_file
from twrc_torch.storage.run_folder import read_metrics as read_metrics
from twrc_torch.training.datasets import FileFrames as FileFrames
from twrc_torch.training.datasets import SimulatedFrames as SimulatedFrames
from twrc_torch.training.learner import save_model as save_model
from twrc_torch.training.train import TrainingGrid as TrainingGrid
from twrc_torch.training.train import train as train
from twrc_torch.transmit.constellations import Constellation as Constellation
from twrc_torch.transmit.transmitter import Transmitter as Transmitter
