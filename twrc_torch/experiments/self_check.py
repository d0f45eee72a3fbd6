"""Small jobs that between them run every kernel, to compare with the torch back end in float64.

Each kernel must pass its jobs before it is used on a GPU, and `twrc doctor` prints their errors.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from twrc_torch.algorithms.messages import saturate
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.turbo_code import turbo_decode
from twrc_torch.experiments.monte_carlo import tally
from twrc_torch.kernels import stand_ins
from twrc_torch.kernels.gpu.compiler import is_team
from twrc_torch.kernels.gpu.launcher import BLOCK
from twrc_torch.kernels.randomness import Draws
from twrc_torch.receive.likelihoods import analytic_likelihood
from twrc_torch.receive.loop import IterativeLoop
from twrc_torch.receive.receivers import RelayReceiver
from twrc_torch.receive.stopping import map_frames
from twrc_torch.receive.unaligned_receiver import UnalignedReceiver
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.constellations import Constellation
from twrc_torch.transmit.transmitter import Transmitter, with_second_interleaver

TOLERANCE = 1e-3
_FRAMES = 5
_COPIES = 2 * BLOCK // _FRAMES + 2  # several blocks of threads, the last of them ragged
_K, _LONG_K, _LARGEST_COMPARED = 40, 1060, 15
_DECODERS = list(itertools.product((1, 2), (False, True)))  # the bits in a message, and max_log


def _uneven_weights(edges: int = 0) -> IterationWeights:
    """Weights for two iterations that all differ, so that a mix-up would show."""
    weights = IterationWeights(2, edges=edges)
    for step, weight in enumerate(weights.parameters(), start=1):
        weight.detach().sub_(0.05 * step).abs_()
    return weights


@dataclasses.dataclass(frozen=True)
class Subject:
    """Where a job runs. Its random inputs are a few frames, repeated `copies` times."""

    backend: str
    device: torch.device
    dtype: torch.dtype = torch.float32
    copies: int = _COPIES

    def normal(self, *shape: int) -> Tensor:
        """Complex Gaussians [frames, *shape], the same on every back end."""
        drawn = Draws("self-check", range(_FRAMES), backend="torch").normal(str(shape), *shape)
        return torch.cat([drawn.to(self.device, self.dtype.to_complex())] * self.copies)

    def llrs(self, *shape: int) -> Tensor:
        return 4 * self.normal(*shape).real

    def likelihood(self, csi: str, **options: Any) -> Any:
        return analytic_likelihood(csi, **options, backend=self.backend).to(self.device, self.dtype)

    def loop(self, transmitter: Any, iterations: int = 2, **options: Any) -> IterativeLoop:
        """The loop of a `RelayReceiver` with those options."""
        relay = RelayReceiver(transmitter, iterations=iterations, **options, backend=self.backend)
        return relay.loop.to(self.device, self.dtype)

    def turbo_loop(self, bits: int, max_log: bool, order: int = 4, n: int = 81) -> IterativeLoop:
        """A turbo loop of two weighted iterations: XOR if `bits` is 1, and joint if it is 2."""
        sender, decoder = Transmitter(order, _K, n), "xor" if bits == 1 else "joint"
        return self.loop(sender, decoder=decoder, max_log=max_log, weights=_uneven_weights())


def _frames(on: Subject) -> Iterator[Tensor]:
    draws = Draws("self-check", range(3, 3 + _FRAMES * _COPIES), on.device, on.backend)
    bits = draws.bits("messages", 2 * _K + 2).unflatten(1, (2, -1))
    yield from (bits, draws.uniform("uniform", 11))
    for order in (4, 32):
        tones = Transmitter(order, _K + 1, 83, backend=on.backend).to(on.device)(bits)
        channel = TwoSourceChannel(order, energy=(1.0, 0.5), backend=on.backend)
        y, gains = channel.to(on.device, on.dtype)(*tones.unbind(1), 0.3, draws)
        yield from (tones, torch.view_as_real(y), torch.view_as_real(gains))
    for order in (2, 4, 8):
        tones = (draws.words("tones", 14) % order).unflatten(1, (2, 7))
        channel = TwoSourceChannel(order, energy=(1.0, 0.5)).to(on.device, on.dtype)
        likelihood = analytic_likelihood("none").to(on.device, on.dtype)
        if channel.kernels_for(draws):
            yield channel.drawn_classes(tones, 0.3, draws, likelihood.energy)
        else:
            yield likelihood.xor_classes(channel(*tones.unbind(1), 0.3, draws)[0], 0.3)


def _likelihoods(on: Subject) -> Iterator[Tensor]:
    for csi, order in itertools.product(("none", "amplitude"), (2, 4, 8, 32)):
        likelihood = on.likelihood(csi)
        observation = on.normal(3, order), 0.4, on.normal(3, 2)
        table = likelihood(*observation)
        yield from (table, likelihood.xor_classes(*observation))
        yield stand_ins.xor_classes(on.backend, table)


def _constellations(on: Subject) -> Iterator[Tensor]:
    points = Constellation(on.normal(2, 8, 3)[0])
    for csi, terminals in itertools.product(("none", "full"), (1, 2)):
        likelihood = on.likelihood(csi, terminals=terminals, constellation=points)
        yield likelihood(on.normal(5, 3), 0.4, on.normal(5, terminals))


def _tracking(on: Subject) -> Iterator[Tensor]:
    for order in (4, 8):
        y, memory = on.normal(5, order), 0.9 * on.normal(5, 2).sgn()
        n0, energy = on.normal(5).abs() / 4 + 0.2, on.normal(2).abs() + 0.5
        prior = on.llrs(5, order, order) / 4
        yield stand_ins.tracked_table(on.backend, y, n0, memory, energy, prior)


@torch.no_grad()
def _unaligned(on: Subject) -> Iterator[Tensor]:
    """Orders 4 and 2 take both ways through the chain's kernel."""
    code = LDPCCode(_parity_checks(), backend=on.backend)
    impaired = Impairments((0.3, 0.0), timing_spread=2, gaussian_bt=0.5)
    for sender in (Transmitter(4, _K, 81), Transmitter(2, 60, encoder=code)):
        law: Any = {"doppler": 0.03, "impairments": impaired, "unaligned": True}
        channel = TwoSourceChannel(sender.order, "clarke", **law, backend=on.backend)
        tones = (on.llrs(2, sender.symbols)[:_FRAMES] > 0).unbind(1)
        sent = channel.to(on.device, on.dtype)(*tones, 0.5, 0)
        y, told = map_frames(lambda x: torch.cat([x] * on.copies), sent)
        receiver = UnalignedReceiver(sender, "blind", channel, iterations=3, backend=on.backend)
        receiver.to(on.device, on.dtype)
        yield from (torch.view_as_real(y), receiver.tones(y, 0.5, told), receiver(y, 0.5, told).llr)


def _bcjr_passes(on: Subject) -> Iterator[tuple[Tensor, Tensor]]:
    """The input and the output of each variant of BCJR."""
    for bits, max_log in _DECODERS:
        llrs = on.llrs(2, 21, 2**bits - 1).requires_grad_()
        systematic, parity = saturate(llrs).unbind(1)
        outputs = stand_ins.bcjr(on.backend, systematic, parity, max_log)
        yield llrs, saturate(torch.stack(outputs, dim=1))


def _bcjr(on: Subject) -> Iterator[Tensor]:
    yield from (out.detach() for _, out in _bcjr_passes(on))
    for max_log in (False, True):
        yield turbo_decode(on.llrs(3 * _K + 12), 2, on.backend, max_log=max_log)


@torch.no_grad()
def _loops(on: Subject) -> Iterator[Tensor]:
    shapes = [(*decoder, 4, 81) for decoder in _DECODERS] + [(1, False, 16, 150)]
    for bits, max_log, order, n in shapes:
        loop = on.turbo_loop(bits, max_log, order, n)
        metrics = on.llrs(-(-n // loop.bits), order**bits)
        metrics[::_FRAMES, :, 0] += 25  # these frames stop early, on the zero codeword
        decoded = loop(metrics, history=True)
        assert decoded.history is not None
        yield from (decoded.history, decoded.iterations)


def _parity_checks() -> Tensor:
    """A parity-check matrix [25, 85], with 2 to 15 ones in a row."""
    row, column = torch.arange(25).unsqueeze(-1), torch.arange(85)
    of_message = (7 * row + 11 * column) % 60 <= row // 2
    return torch.where(column < 60, of_message, (row - column + 60) // 2 == 0)


@torch.no_grad()
def _ldpc(on: Subject) -> Iterator[Tensor]:
    """Its checks are narrow or wide, to take both ways through the kernel."""
    code = LDPCCode(_parity_checks(), backend=on.backend).to(on.device)
    yield code((on.llrs(60) > 0).byte())
    channel = on.llrs(85, 1)
    yield code.step(channel, code.step(channel, None)[2])[1]
    for transmitter in (Transmitter(4, 60, encoder=code), Transmitter(4, _K, 81)):
        pair = with_second_interleaver(transmitter)
        metrics = on.llrs(pair.symbols, 16)
        metrics[::_FRAMES, :, 0] += 25
        decoded = on.loop(pair, decoder="separate")(metrics)
        yield from (decoded.llr, decoded.iterations)


@torch.no_grad()
def _counts(on: Subject) -> Iterator[Tensor]:
    errors = on.turbo_loop(1, False).bit_errors(on.llrs(41, 4), on.llrs(_K) > 0)
    yield errors
    yield torch.from_numpy(tally(torch.cat([errors[:_FRAMES]] * _COPIES), 7, on.backend))


def _gradient_of(out: Tensor, given: Tensor) -> Tensor:
    """The gradient for `given` of a loss that weighs each element of `out` differently."""
    gradient = torch.autograd.grad(out.mul(0.5).sin().sum(), given)[0]
    return torch.view_as_real(gradient) if gradient.is_complex() else gradient


def _gradients(on: Subject) -> Iterator[Tensor]:
    pairs = list(_bcjr_passes(on))
    for bits, max_log in _DECODERS:
        metrics = on.llrs(41, 4**bits).requires_grad_()
        loop = on.turbo_loop(bits, max_log)
        pairs.append((metrics, loop(metrics, may_stop=False).llr))
        pairs.append((metrics, [*loop.unrolled(metrics, may_stop=False)][-1].llr))
    for max_log in (False, True):
        llrs = on.llrs(3 * _K + 12).requires_grad_()
        pairs.append((llrs, turbo_decode(llrs, 2, on.backend, max_log=max_log)))
    yield from (_gradient_of(out, given) for given, out in pairs)


def _long_frames(on: Subject) -> Iterator[Tensor]:
    """Only here does each thread of a team get several bits, and each chunk many steps."""
    on = dataclasses.replace(on, copies=1)
    metrics = on.llrs(_LONG_K, 4).requires_grad_()
    llr = on.loop(Transmitter(4, _LONG_K, 2 * _LONG_K), iterations=1)(metrics).llr
    yield from (llr.detach(), _gradient_of(llr, metrics))


def _ldpc_gradients(on: Subject) -> Iterator[Tensor]:
    """With weights, both in one kernel and step by step."""
    code = LDPCCode(_parity_checks(), backend=on.backend)
    for min_sum in (False, True):
        weights, metrics = _uneven_weights(code.edges), on.llrs(43, 4).requires_grad_()
        loop = on.loop(Transmitter(4, 60, encoder=code), min_sum=min_sum, weights=weights)
        steps = loop.unrolled(metrics, may_stop=False)
        for llr in (loop(metrics, may_stop=False).llr, [*steps][-1].llr):
            yield from (llr.detach(), _gradient_of(llr, metrics))


def _likelihood_gradients(on: Subject) -> Iterator[Tensor]:
    points = Constellation(on.normal(2, 8, 4)[0])
    kinds = ("none", None), ("amplitude", None), ("none", points), ("full", points)
    y, gains = on.normal(3, 4).requires_grad_(), on.normal(3, 2)
    for csi, constellation in kinds:
        likelihood = on.likelihood(csi, constellation=constellation)
        for method in (likelihood.forward, likelihood.xor_classes):
            yield _gradient_of(method(y, 2.0, gains), y)


# Each job, and how the names of the kernels start that it is to check.
JOBS: dict[str, tuple[Callable[[Subject], Iterator[Tensor]], str]] = {
    "frames": (_frames, "random|transmit|superpose|drawn"),
    "likelihood": (
        _likelihoods,
        "(tones_to_(classes|table)|rayleigh_(classes|pairs)|fold_table|log_.*rings?)$",
    ),
    "constellation": (_constellations, "(rayleigh|coherent)_table$"),
    "tracking": (_tracking, "track_gains"),
    "unaligned": (_unaligned, "chain|add_tones"),
    "BCJR": (_bcjr, "bcjr_(bits|pairs)|turbo_decode_(log|max)"),
    "loop": (_loops, "receive_turbo|turbo_layout"),
    "LDPC": (_ldpc, "ldpc_encode|sum_product|receive_ldpc_bits"),
    "counts": (_counts, "count_errors|tally"),
    "gradient": (_gradients, "bcjr_backward|receive_backward_turbo|turbo_(step|decode_b)|somap"),
    "LDPC gradient": (
        _ldpc_gradients,
        "ldpc_step|receive_(backward_ldpc|ldpc_weighted|ldpc_min_sum)",
    ),
    "likelihood gradient": (_likelihood_gradients, "(tones|rayleigh|coherent|fold|log).*_backward"),
    "long frames": (_long_frames, "receive_(backward_)?turbo_log_map_bits_team"),
}


@functools.cache
def _expected(job: str) -> list[Tensor]:
    """A job's results from the torch back end in float64."""
    return list(JOBS[job][0](Subject("torch", torch.device("cpu"), torch.float64, copies=1)))


def error_of(job: str, subject: Subject) -> float:
    """The largest difference, with real numbers held to ±15, past which LLRs saturate."""
    errors = []
    for result, exact in zip(JOBS[job][0](subject), _expected(job), strict=True):
        copies = result.cpu().unflatten(0, (-1, len(exact)))
        if exact.is_floating_point():
            copies = copies.clamp(-_LARGEST_COMPARED, _LARGEST_COMPARED)
            exact = exact.clamp(-_LARGEST_COMPARED, _LARGEST_COMPARED)
        errors.append((copies.double() - exact).abs().max())
    return float(torch.stack(errors).max())


def jobs_for(kernel: str) -> list[str]:
    """The jobs that run a GPU's kernel of that name."""
    return [job for job, (_, pattern) in JOBS.items() if re.match(pattern, kernel)]


def check_gpu(device: torch.device, kernel: str) -> None:
    """Raises if the results of that kernel's jobs are wrong."""
    subject = Subject("gpu", device, copies=1 if is_team(kernel) else _COPIES)
    for job in jobs_for(kernel):
        if not (error := error_of(job, subject)) < TOLERANCE:
            raise RuntimeError(
                f"the results differ from the torch back end's by {error:.2g} in the {job} check"
            )
