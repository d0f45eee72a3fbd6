"""The keywords of each public function, for editors and type checkers.

`make keywords` writes this file from the option classes. Do not edit it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TypedDict

from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset

from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.protocols import ChannelLike, LikelihoodLike, ReceiverLike, TransmitterLike
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.constellations import Constellation

Numbers = Iterable[float] | float | str


class _Topology(TypedDict, total=False):
    terminals: float | str


class _Framing(TypedDict, total=False):
    order: float | str
    k: float | str
    n: float | str | None
    uncoded: bool | str
    interleaver_seed: float | str
    code: str | PathLike[str] | LDPCCode
    degrees: str | Mapping[int, float] | None
    code_seed: float | str | None
    message_positions: str | Numbers | None
    puncture: str | Numbers | None
    puncture_mask: str | Numbers | None


class _Modulation(TypedDict, total=False):
    constellation: str | PathLike[str] | Constellation
    signature: bool | str
    crc: float | str
    unaligned: bool | str


class _Fades(TypedDict, total=False):
    channel: str | ChannelLike
    rician_factor: float | str
    energy: Numbers


class _Propagation(TypedDict, total=False):
    block_length: float | str | None
    doppler: float | str | None
    phase_noise: float | str
    frequency_offset: Numbers
    offset_spread: float | str
    timing_offset: float | str
    timing_spread: float | str
    gaussian_bt: float | str | None
    deviation_error: Numbers
    burst_probability: float | str
    burst_db: float | str
    gain_error: float | str


class _Layout(TypedDict, total=False):
    samples_per_symbol: float | str | None
    symbol_rate: float | str | None
    carrier: float | str
    carrier_hz: float | str | None
    tone_spacing: float | str
    tone_spacing_hz: float | str | None
    start: float | str
    gap: float | str
    preamble: float | str | None
    own_preambles: bool | str
    preamble_tones: Numbers | None
    second_preamble_tones: Numbers | None
    tone_labels: Numbers | None


class _Detection(TypedDict, total=False):
    csi: str
    demapper: str | PathLike[str] | LikelihoodLike | None
    module: str | None
    n0_scale: float | str


class _Decoding(TypedDict, total=False):
    decoder: str
    feedback: bool | str
    iterations: float | str
    early_stop: bool | str
    max_log: bool | str
    min_sum: bool | str
    weights: str | PathLike[str] | IterationWeights | None


class _OwnParts(TypedDict, total=False):
    link: str | None
    transmitter: TransmitterLike | Sequence[TransmitterLike] | None
    receiver: ReceiverLike | None


class _Run(TypedDict, total=False):
    seed: float | str
    out: str | PathLike[str] | None


class _Execution(TypedDict, total=False):
    device: str
    backend: str
    threads: float | str | None


class _Output(TypedDict, total=False):
    out: str | PathLike[str] | None
    overwrite: bool | str
    mat_version: str


class SignalKeywords(_Topology, _Framing, _Modulation, _Fades, _Propagation): ...


class InputKeywords(_Topology, _Framing, _Modulation, _Layout, total=False):
    n0: float | str | None
    variable: str
    axes: str | None
    positions_base: float | str | None
    side: str | PathLike[str] | None
    sample_rate: float | str | None
    datatype: str | None
    swap_iq: bool | str
    tracking: bool | str


class _Link(
    _Framing, _Modulation, _Fades, _Propagation, _Detection, _Decoding, _OwnParts, _Run, _Execution
): ...


class GenerateKeywords(SignalKeywords, _Output, _Layout, _Execution, total=False):
    ebn0: float | str
    frames: float | str
    seed: float | str
    decoder: str
    terminal: float | str | None
    datatype: str
    sample_rate: float | str
    scale: float | str


class RateKeywords(SignalKeywords, _Detection, _OwnParts, _Run, _Execution, total=False):
    esn0: Numbers
    symbols: float | str | None
    code_rate: float | str | None


class DesignKeywords(_Link, _Topology, total=False):
    max_degree: float | str
    frames: float | str | None


class ExchangeKeywords(_Link, total=False):
    target_ber: float | str
    target_fer: float | str
    ebn0: Numbers
    esn0: Numbers | None
    min_frame_errors: float | str
    max_frames: float | str
    min_ber: float | str


class ExitKeywords(_Link, _Topology, total=False):
    ebn0: Numbers | None
    frames: float | str


class SweepKeywords(ExchangeKeywords, _Topology): ...


class DecodeKeywords(
    InputKeywords, _Output, _Fades, _Detection, _Decoding, _Execution, total=False
):
    plot: bool | str | PathLike[str] | None


class TrainKeywords(_Link, _Topology, total=False):
    learn: str
    hidden: float | str
    layers: float | str
    correction: bool | str
    pooling: bool | str
    dimensions: float | str | None
    equal_energy: bool | str
    by_edge: bool | str
    loss: str | None
    ebn0_range: Numbers
    batch: float | str
    learning_rate: float | str
    decay_steps: float | str | None
    data: str | PathLike[str] | Dataset | DataLoader | None
    mix: Numbers | Sequence[str | Mapping[str, object]] | None
    optimizer: str | Optimizer | Callable[..., Optimizer]
    accumulate: float | str
    precision: str | int
    steps: float | str
    validate_every: float | str
    validate_ebn0: Numbers
    validate_frames: float | str
    baselines: (
        str
        | Mapping[str, LikelihoodLike | ReceiverLike | str | PathLike[str]]
        | Sequence[str]
        | None
    )
    devices: float | str
