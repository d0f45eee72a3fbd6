"""The receiver for a file's frames, which it gives their estimated levels."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import WITHOUT_GAINS
from twrc_torch.demodulation.blind import BlindLikelihood
from twrc_torch.demodulation.likelihoods import analytic_likelihood
from twrc_torch.demodulation.no_csi import NoCSILikelihood
from twrc_torch.demodulation.points import ConstellationLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.options.fields import names_in
from twrc_torch.options.parts import build_channel, build_receiver
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import LDPC_ITERATIONS, Decoding, Detection, Fades, Scenario
from twrc_torch.parts.boundary import call_transmitter
from twrc_torch.receivers.evidence import map_frames
from twrc_torch.receivers.loop import Decoded, DecodedPair
from twrc_torch.signals.frame_finder import Following
from twrc_torch.signals.inputs import Input
from twrc_torch.signals.levels import Levelled, estimator_for, levelled, levels_of, with_leakage
from twrc_torch.signals.sources import Batch

_LONG_CODE = 1000  # message bits
_BY_CHANCE = 12.0  # random tones reach so many nats with a probability below e^-12


class Received(NamedTuple):
    decoded: Decoded
    levels: Levelled
    lone: Tensor  # [frames]: one signal where two were expected


class FileReceiver:
    def __init__(self, given: Input, options: dict[str, Any], runtime: Runtime) -> None:
        chosen: dict[str, Any] = {"decoder": "separate"} if given.is_pair else {}
        if given.framing.code != "turbo":
            chosen["iterations"] = LDPC_ITERATIONS
        if given.is_awgn:
            chosen["channel"] = "awgn"
        chosen |= {x: options[x] for x in names_in(Fades, Detection, Decoding) if x in options}
        if str(chosen.get("channel")).strip().lower() == "clarke":
            chosen["channel"] = "rayleigh"  # to a receiver that is not told the Doppler frequency
        self.constellation = given.constellation  # on the host, for the levels
        chosen |= {"terminals": given.terminals, "constellation": given.constellation}
        chosen["signature"] = given.signature
        self.scenario = scenario = Scenario(**dataclasses.asdict(given.framing), **chosen)
        channel = None if scenario.csi == "blind" else build_channel(scenario, runtime.backend)
        self.receiver = build_receiver(
            scenario, given.transmitter, channel, runtime.backend, copy.deepcopy(self.constellation)
        )
        self.device, self.knows_energy = runtime.torch_device, "energy" in options
        self._transmitter = copy.deepcopy(given.transmitter).cpu()  # the receiver may move its code
        self.is_analytic = scenario.demapper is None and scenario.module is None
        # Only an array with its own N0 promises that the gains are on the scale of y.
        self._gains_on_scale = given.n0 is not None and given.y is not None
        self._told_energies = self._parts_to_tell()

    @classmethod
    def of(cls, given: Input, options: dict[str, Any], runtime: Runtime) -> "FileReceiver":
        """On its device. With no options it is the plain one, which needs nothing but y."""
        receiver = cls(given, options, runtime)
        receiver.receiver.to(receiver.device)
        return receiver

    @property
    def needs_gains(self) -> bool:
        return self.scenario.csi not in WITHOUT_GAINS

    @property
    def following(self) -> Following:
        """Gains hold phases for the given clock, and a model may know the carriers' offsets."""
        return Following(self.scenario.csi != "full", self.is_analytic)

    def __call__(self, batch: Batch, gains: Tensor | None = None) -> Received:
        estimator = estimator_for(self.constellation, self.scenario, gains, self.knows_energy)
        levels = levels_of(batch.y, self.scenario.terminals, batch.n0, estimator)
        if batch.n0 is not None and self.scenario.signature and self.scenario.csi == "blind":
            levels = with_leakage(levels, batch.y)  # which would pass for a weak terminal's tone
        scaled = levelled(batch.y, levels, gains, self._gains_on_scale)
        weaker, stronger = levels.energy[:, -1], levels.energy[:, 0]
        lone = weaker < torch.maximum(1.5 * levels.n0, stronger / 300)
        lone &= (
            (stronger > 8 * levels.n0) & (batch.y.shape[1] >= 256) & (self.constellation is None)
        )
        self._tell_energies(levels.energy.where(~lone.unsqueeze(-1), 1), batch)
        observation = scaled.observation
        if self.is_analytic:
            observation = observation._replace(n0=scaled.disturbance)
        decoded = self.receiver(*map_frames(lambda x: x.to(self.device), observation))
        decoded = map_frames(torch.Tensor.cpu, decoded)
        if self.scenario.terminals == 1:
            return Received(decoded, scaled, torch.zeros_like(lone))
        lone = (lone & ~decoded.converged) | (decoded.converged & ~(decoded.llr > 0).any(-1))
        if not self.knows_energy:  # a lone signal decodes to zeros, with every certainty
            decoded = decoded._replace(converged=decoded.converged & ~lone)
        return Received(decoded, scaled, lone)

    def judge(self, y: np.ndarray) -> int | None:
        """Which of these tries at one frame decodes most readily, if any does."""
        if self.scenario.uncoded:
            return None
        received = self(Batch(torch.from_numpy(y), None, {}))
        ease = self.is_genuine(received) / received.decoded.iterations
        return int(ease.argmax()) if ease.any() else None

    def is_genuine(self, received: Received) -> Tensor:
        """[frames]. A short code converges on random tones in up to a third of the tries."""
        decoded, (y, n0, _) = received.decoded, received.levels.observation
        genuine = decoded.converged & decoded.bits.any(-1).bool()
        if self.scenario.k >= _LONG_CODE or not genuine.any():
            return genuine
        likelihood = analytic_likelihood(
            "none", terminals=self.scenario.terminals, constellation=self.constellation
        )
        is_pair = isinstance(decoded, DecodedPair)
        bits = decoded.messages if isinstance(decoded, DecodedPair) else decoded.bits.unsqueeze(1)
        tones = call_transmitter(self._transmitter, bits[genuine], is_trusted=True)
        y, n0, order = y[genuine], torch.as_tensor(n0)[genuine], self.scenario.order
        of_xor = self.scenario.terminals == 2 and not is_pair
        table = (likelihood.xor_classes if of_xor else likelihood)(y, n0).flatten(2)
        sent = tones[:, 0] * order + tones[:, 1] if is_pair else tones[:, 0]
        odds = table.softmax(-1).gather(-1, sent.unsqueeze(-1)) * table.shape[-1]
        # Of this codeword against random tones; some doubt of the likelihood costs little.
        nats = (0.99 * odds + 0.01).log().sum((1, 2)) - bits[0].numel() * math.log(2)
        return genuine.masked_scatter(genuine, nats > _BY_CHANCE)

    def _parts_to_tell(self) -> list[torch.nn.Module]:
        """Those that are to get each frame's energies. A blind likelihood estimates its own."""
        likelihood = self.receiver.likelihood
        parts = list(likelihood.modules()) if isinstance(likelihood, torch.nn.Module) else []
        for part in parts:
            if isinstance(part, BlindLikelihood) and self.is_analytic:
                part.seeks_gap = True
            if self.knows_energy and isinstance(part, BlindLikelihood):
                part.estimates_energy = False
                part.memoryless.energy.copy_(torch.tensor(self.scenario.unit_mean_energy))
        has_memory = any(isinstance(part, BlindLikelihood | MemoryLikelihood) for part in parts)
        if self.knows_energy or has_memory or self.scenario.terminals == 1 or not self.is_analytic:
            return []
        return [part for part in parts if type(part) in (NoCSILikelihood, ConstellationLikelihood)]

    def _tell_energies(self, energy: Tensor, batch: Batch) -> None:
        # With FSK, only preambles say whose energy is whose.
        if self.scenario.decoder == "separate" and self.constellation is None:
            first, second = torch.tensor(batch.found.get("terminal_energy", [[1, 1]])).T[..., None]
            energy = energy.where(first > second, energy.flip(-1).where(first < second, 1))
        pairs = energy / energy.mean(-1, keepdim=True).clamp_min(1e-300)
        for part in self._told_energies:
            part.energy = pairs.T[..., None, None].to(self.device, torch.float32)
