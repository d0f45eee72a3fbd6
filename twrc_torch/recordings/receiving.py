"""The receiver for a file's frames, which it first brings to a mean energy of 1."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._checks import modules_in
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.model import SignalModel, has_signs
from twrc_torch.coding.crc import passes_crc
from twrc_torch.link.building import build_receiver
from twrc_torch.link.chain import observation_of
from twrc_torch.link.description import Runtime
from twrc_torch.protocols import Observation
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.receive.boundary import call_transmitter
from twrc_torch.receive.levels import Levels, estimate_levels, fitted_levels
from twrc_torch.receive.likelihoods import likelihood_for
from twrc_torch.receive.loop import Decoded, DecodedPair
from twrc_torch.receive.neural import MemoryLikelihood
from twrc_torch.receive.stopping import map_frames
from twrc_torch.receive.tones import AnalyticLikelihood
from twrc_torch.recordings.contents import PerFrame
from twrc_torch.recordings.frame_finder import Following
from twrc_torch.recordings.inputs import Batch, Input
from twrc_torch.storage.model_files import read_description

_LONG_CODE = 1000  # message bits
_BY_CHANCE = 12.0  # random tones reach so many nats with a probability below e^-12


def levels_of(
    y: Tensor,
    model: SignalModel,
    n0: Tensor | None = None,
    gains: Tensor | None = None,
    knows_energy: bool = False,
) -> Levels:
    """Estimates the levels on the scale of y, whatever that is, and so in double precision.

    Tones show their levels by themselves. Other points need the gains, or a model of them.
    """
    unit = torch.view_as_real(y).flatten(1).abs().amax(1).double().clamp_min(1e-150)
    known = None if n0 is None else (n0 / unit.square()).clamp(1e-15, 1e15).float()
    if model.is_fsk:
        levels = estimate_levels(_divided(y, unit), model.terminals, known)
    else:
        gains = gains if gains is None else _divided(gains, _mean_power(gains).sqrt())
        levels = fitted_levels(_divided(y, unit), model, known, gains, knows_energy)
    scaled = Levels(*((x.movedim(0, -1) * unit.square()).movedim(-1, 0) for x in levels))
    return scaled if n0 is None else scaled._replace(n0=n0, disturbance=n0.unsqueeze(-1))


def _with_leakage(levels: Levels, y: Tensor) -> Levels:
    """A given N0 is the noise alone. Where y shows far more in its empty tones, that counts."""
    heard = levels_of(y, SignalModel(levels.energy.shape[-1])).disturbance
    given = levels.disturbance
    return levels._replace(disturbance=heard.where(heard > 1.5 * given, given))


def levelled(
    given: Input, y: Tensor, levels: Levels, gains: Tensor | None
) -> tuple[Observation, Tensor]:
    """Brings each frame to a mean energy of 1, with its outputs in the order of the tones' labels.

    Returns the frames in single precision with n0 [frames, 1], and the disturbance on their scale.
    """
    y = y if given.labels.diff().eq(1).all() else y[..., given.labels]
    mean = levels.energy.mean(-1, keepdim=True).clamp_min(1e-300)
    if gains is not None:
        gains = _divided(gains, (mean[:, 0] if given.has_scale else _mean_power(gains)).sqrt())
    noises = levels.n0[:, None], levels.disturbance
    n0, disturbance = ((x / mean).clamp(1e-12, 1e12).float() for x in noises)
    return Observation(_divided(y, mean[:, 0].sqrt()), n0, gains), disturbance


def next_gains(gains: PerFrame | None, count: int, csi: str) -> Tensor | None:
    """The gains of the next frames, as that `csi` takes them."""
    if gains is None:
        return None
    values = gains.take(count)
    if len(values) < count:
        raise ValueError(f"found more frames than the {gains.frames} that have gains")
    if csi == "full" and not values.is_complex():
        raise ValueError("csi full needs complex gains, got real numbers")
    return values if csi == "full" else values.abs()


def check_gains_used(gains: PerFrame | None, frames: int) -> None:
    """Refuses gains that are for another number of frames than were found."""
    if gains and gains.frames != frames:
        raise ValueError(
            f"found {frames} frames, so the gains of {gains.frames} cannot be paired with them"
        )


def _mean_power(gains: Tensor) -> Tensor:
    return power_of(gains.abs().double()).mean((1, 2)).clamp_min(1e-300)


def _divided(x: Tensor, unit: Tensor) -> Tensor:
    """Divides each frame by its own number, into single precision."""
    parts = torch.view_as_real(x) if x.is_complex() else x
    factor = (1 / unit).clamp(max=torch.finfo(parts.dtype).max).to(parts.dtype)
    parts = (parts.flatten(1) * factor.unsqueeze(-1)).float().view(parts.shape)
    return torch.view_as_complex(parts) if x.is_complex() else parts


class Received(NamedTuple):
    """What a `FileReceiver` makes of a batch."""

    decoded: Decoded
    observation: Observation  # at a mean energy of 1
    levels: Levels  # on the scale of the file
    lone: Tensor  # [frames]: one signal where two were expected


class FileReceiver:
    """The receiver that the `options` ask for. With none it is plain, and needs only y."""

    def __init__(self, given: Input, options: dict[str, Any], runtime: Runtime) -> None:
        self.description = description = given.describe(options, runtime)
        self.scenario = scenario = description.scenario
        model, channel = description.signal_model(), description.channel()
        self.model = model._replace(**given.model.sending)  # on the host, for the levels
        known = None if scenario.csi == "blind" else channel
        self.receiver = build_receiver(scenario, model, given.transmitter, known, runtime.backend)
        self.given, self.device = given, runtime.torch_device
        self.knows_energy = "energy" in options | given.channel_stated(options)
        self.transmitter = copy.deepcopy(given.transmitter).cpu()  # the receiver may move its code
        self.is_trained = scenario.demapper is not None or scenario.module is not None
        self._told_energies = self._prepare_likelihood()

    @classmethod
    def of(cls, given: Input, options: dict[str, Any], runtime: Runtime) -> "FileReceiver":
        """Builds the receiver, and moves it to its device."""
        receiver = cls(given, options, runtime)
        receiver.receiver.to(receiver.device).eval()
        return receiver

    @property
    def following(self) -> Following:
        """What the front end may take from the signal.

        Gains hold phases for the given clock, and a model may know the carriers' offsets and the
        second terminal's delay.
        """
        model, delay = self.scenario.demapper, 0
        if isinstance(model, str) and model.lower() != "oracle":
            delay = read_description(model)["trained_for"].get("timing_offset", 0)
        return Following(self.scenario.csi != "full", not self.is_trained, delay)

    def __call__(self, batch: Batch, gains: Tensor | None = None) -> Received:
        if told := batch.told:  # their finder has decoded them
            names = ("llr", "iterations", "converged", "message_llr")
            fields = {name: torch.from_numpy(batch.found.pop(name)) for name in names}
            n0, scale = told["n0"].amin(1, True), told["scale"].double().unsqueeze(-1)
            levels = Levels((n0 * scale)[:, 0], told["energy"] * scale, n0 * scale)
            pair, observation = DecodedPair(**fields, history=None), Observation(batch.y, n0, None)
            return Received(pair, observation, levels, torch.zeros_like(pair.converged))
        levels = levels_of(batch.y, self.model, batch.n0, gains, self.knows_energy)
        if batch.n0 is not None and self.scenario.csi == "blind" and has_signs(self.receiver):
            levels = _with_leakage(levels, batch.y)  # which would pass for a weak terminal's tone
        observation, disturbance = levelled(self.given, batch.y, levels, gains)
        weaker, stronger = levels.energy[:, -1], levels.energy[:, 0]
        lone = weaker < torch.maximum(1.5 * levels.n0, stronger / 300)
        lone &= (stronger > 8 * levels.n0) & (batch.y.shape[1] >= 256) & (self.model.is_fsk)
        self._tell_energies(levels.energy.where(~lone.unsqueeze(-1), 1), batch)
        seen = observation if self.is_trained else observation._replace(n0=disturbance)
        decoded = self.receiver(*map_frames(lambda x: x.to(self.device), seen))
        decoded = map_frames(torch.Tensor.cpu, decoded)
        if crc := self.scenario.crc:
            bits = decoded.messages if isinstance(decoded, DecodedPair) else decoded.bits[:, None]
            decoded = decoded._replace(converged=decoded.converged & passes_crc(bits, crc).all(1))
        if self.scenario.terminals == 1:
            return Received(decoded, observation, levels, torch.zeros_like(lone))
        lone = (lone & ~decoded.converged) | (decoded.converged & ~(decoded.llr > 0).any(-1))
        if not self.knows_energy:  # a lone signal decodes to zeros, with every certainty
            decoded = decoded._replace(converged=decoded.converged & ~lone)
        return Received(decoded, observation, levels, lone)

    def on_samples(self, frames: dict[str, Tensor], method: str = "__call__") -> Any:
        """Calls the unaligned receiver, or its method, on a batch of a dataset's items."""
        given = observation_of({name: x.to(self.device) for name, x in frames.items()})
        return map_frames(torch.Tensor.cpu, getattr(self.receiver, method)(*given))

    def judge(self, y: np.ndarray) -> int | None:
        """Which of these tries at one frame decodes most readily, if any does."""
        if self.scenario.uncoded:
            return None
        received = self(Batch(torch.from_numpy(y), None, {}))
        ease = self.is_genuine(received) / received.decoded.iterations
        return int(ease.argmax()) if ease.any() else None

    def is_genuine(self, received: Received) -> Tensor:
        """Which frames converged to a codeword that was truly sent, as a mask [frames].

        A short code converges on random tones in up to a third of the tries.
        """
        decoded, (y, n0, _) = received.decoded, received.observation
        genuine = decoded.converged & decoded.bits.any(-1).bool()
        if self.scenario.k >= _LONG_CODE or self.scenario.unaligned or not genuine.any():
            return genuine
        plain = SignalModel(*self.model[:2])  # the terminals' points, in Rayleigh fading
        likelihood = likelihood_for("none", plain, "auto")
        is_pair = isinstance(decoded, DecodedPair)
        bits = decoded.messages if isinstance(decoded, DecodedPair) else decoded.bits.unsqueeze(1)
        tones = call_transmitter(self.transmitter, bits[genuine], is_checked=False)
        y, n0, order = y[genuine], torch.as_tensor(n0)[genuine], self.scenario.order
        of_xor = self.scenario.terminals == 2 and not is_pair
        table = (likelihood.xor_classes if of_xor else likelihood)(y, n0).flatten(2)
        sent = tones[:, 0] * order + tones[:, 1] if is_pair else tones[:, 0]
        odds = table.softmax(-1).gather(-1, sent.unsqueeze(-1)) * table.shape[-1]
        # Of this codeword against random tones; some doubt of the likelihood costs little.
        nats = (0.99 * odds + 0.01).log().sum((1, 2)) - bits[0].numel() * math.log(2)
        return genuine.masked_scatter(genuine, nats > _BY_CHANCE)

    def _prepare_likelihood(self) -> list[torch.nn.Module]:
        """Sets up any blind likelihood, which estimates the energies itself unless given them.

        Returns the other parts that are to get each frame's energies.
        """
        parts = modules_in(self.receiver.likelihood)
        for part in parts:
            if isinstance(part, BlindLikelihood) and not self.is_trained:
                part.seeks_gap = True
            if self.knows_energy and isinstance(part, BlindLikelihood):
                part.estimates_energy = False
                part.memoryless.energy.copy_(torch.tensor(self.model.energy))
        has_memory = any(isinstance(part, BlindLikelihood | MemoryLikelihood) for part in parts)
        if self.knows_energy or has_memory or self.scenario.terminals == 1 or self.is_trained:
            return []
        return [x for x in parts if isinstance(x, AnalyticLikelihood) and not x.needs_gains]

    def _tell_energies(self, energy: Tensor, batch: Batch) -> None:
        """Gives those parts the balance of the terminals' energies in each frame."""
        # With FSK, only preambles say whose energy is whose.
        if self.scenario.decoder == "separate" and self.model.is_fsk:
            first, second = torch.tensor(batch.found.get("terminal_energy", [[1, 1]])).T[..., None]
            energy = energy.where(first > second, energy.flip(-1).where(first < second, 1))
        pairs = energy / energy.mean(-1, keepdim=True).clamp_min(1e-300)
        for part in self._told_energies:
            part.energy = pairs.T[..., None, None].to(self.device, torch.float32)
