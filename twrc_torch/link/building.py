"""Builds the transmitter and the receiver that options describe."""

import copy
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import CODES, DESIGNS, OWN, check_rules, from_ranges, warn
from twrc_torch._checks import name_of
from twrc_torch.channel.model import SignalModel
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.matrix_files import UNSENT_BITS
from twrc_torch.coding.repeat_accumulate import degrees_in
from twrc_torch.link.fields import names_in, refuse_unknown
from twrc_torch.link.objects import name_by_content
from twrc_torch.link.options import Decoding, Framing, Scenario
from twrc_torch.link.torch_state import stock_defaults
from twrc_torch.link.user_code import instantiate
from twrc_torch.protocols import DecoderLike
from twrc_torch.receive.likelihoods import AssumedNoise, OracleLikelihood, likelihood_for
from twrc_torch.receive.neural import NeuralLikelihood
from twrc_torch.receive.pieces import PieceLikelihood
from twrc_torch.receive.receivers import Receiver, RelayReceiver, TerminalReceiver
from twrc_torch.receive.trained import is_trained, read_model
from twrc_torch.receive.traits import Traits
from twrc_torch.receive.unaligned_receiver import UnalignedReceiver
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.storage.files import version_of
from twrc_torch.storage.model_files import read_stored
from twrc_torch.transmit import constellations
from twrc_torch.transmit.constellations import Constellation
from twrc_torch.transmit.transmitter import Transmitter, transmitters_in

UNTRAINED = "has only its initial weights"  # in a warning
MODULE_SIZES = "module_sizes"  # in a training's identity and in its model file


def code_of(framing: Framing) -> LDPCCode:
    """The LDPC code that the options name. Each caller gets a copy, and may move it."""
    if framing.code == "ira" or framing.code in DESIGNS:
        degrees = DESIGNS[framing.code][2] if framing.code in DESIGNS else framing.degrees
        code = _constructed(framing.k, framing.n, degrees, framing.code_seed or 0)
        return with_message_at(copy.deepcopy(code), framing.message_positions)
    path = Path(framing.code).expanduser()
    if not path.exists() and not path.suffix:
        refuse_unknown([framing.code], [*CODES, "FILE"], "code")
    code = _from_file(path, version_of(path), framing.message_positions, framing.is_punctured)
    return copy.deepcopy(code)


@stock_defaults()
def with_message_at(code: LDPCCode, positions: str | None) -> LDPCCode:
    """The same code, with its message where the option `message_positions` says."""
    if positions is None:
        return code
    return LDPCCode(code.parity_check_matrix, message_positions=_message_positions(positions))


def _message_positions(positions: str | None) -> str | list[int] | None:
    """The option as `LDPCCode` takes it: ranges become a list, and a name stays."""
    return from_ranges(positions) if positions and positions[0].isdigit() else positions


@functools.lru_cache(4)
@stock_defaults()
def _constructed(k: int, n: int, degrees: str | None, seed: int) -> LDPCCode:
    return LDPCCode.repeat_accumulate(k, n, degrees_in(degrees) if degrees else None, seed)


@functools.lru_cache(4)
@stock_defaults()
def _from_file(path: Path, version: object, positions: str | None, is_punctured: bool) -> LDPCCode:
    """Reads a code. The `version` of the file is there to keep the cache fresh."""
    with warnings.catch_warnings():
        if is_punctured:
            warnings.filterwarnings("ignore", f".*{UNSENT_BITS}")
        return LDPCCode.from_file(path, message_positions=_message_positions(positions))


def build_transmitter(
    framing: Framing, backend: str, positions: Tensor | None = None, code: nn.Module | None = None
) -> Transmitter:
    """Builds a transmitter. `code` takes the place of the one that `framing` names.

    `positions` are those that a file states, with which any puncturing must agree.
    """
    if code is None and framing.code != "turbo":
        code = code_of(framing)
    if framing.is_punctured:
        mask = torch.tensor(framing.sent_mask)
        stated = mask if positions is None else positions
        if not stated.equal(mask) and not stated.sort().values.equal(mask.nonzero()[:, 0]):
            raise ValueError("puncture must agree with the file's positions; leave it out")
        positions = stated
    return Transmitter(
        framing.order,
        framing.k,
        framing.sent_bits,
        encoder=code if code is not None else "uncoded" if framing.uncoded else "turbo",
        interleaver_seed=framing.interleaver_seed,
        positions=positions,
        backend=backend,
    )


@stock_defaults()
def build_receiver(
    scenario: Scenario,
    model: SignalModel,
    transmitter: Any,
    channel: Any,
    backend: str,
    code_decoder: DecoderLike | None = None,
    module_sizes: Mapping[str, Any] | None = None,
) -> Receiver:
    """Builds a receiver matched to a stock channel, or else to Rayleigh fading at unit energies.

    Of the `model` it takes what the terminals send. `module_sizes` go to a class of the user's.
    """
    for sender in transmitters_in(transmitter):
        if not isinstance(sender, Transmitter):
            raise ValueError(
                f"the transmitter {name_of(sender)} is no Transmitter, so it needs a receiver too"
            )
    known = channel if isinstance(channel, TwoSourceChannel) else None
    model = (known.signal_model if known else SignalModel())._replace(**model.sending)
    likelihood = _demapper(scenario, model, transmitter, channel, module_sizes or {})
    if isinstance(likelihood, NeuralLikelihood) and isinstance(scenario.demapper, str):
        likelihood.backend = backend
    weights = _trained(scenario.weights, scenario, model, transmitter)
    if isinstance(likelihood, IterationWeights) and weights is None:
        likelihood, weights = None, likelihood
    if isinstance(likelihood, IterationWeights) or not isinstance(weights, IterationWeights | None):
        raise ValueError(
            "demapper must be a likelihood and weights must be iteration weights; "
            f"got {scenario.demapper} and {scenario.weights}"
        )
    if likelihood is None and scenario.unaligned:
        likelihood = PieceLikelihood(scenario.order)
    if likelihood is None:
        assumed = model._replace(constellation=constellations.other_than_fsk(model.constellation))
        likelihood = likelihood_for(scenario.csi, assumed, backend, known)
        if model.fading.kind == "awgn" and _knowledge_of(scenario.csi) == "amplitude":
            warn(
                f"csi {scenario.csi} takes the phases to be unknown; on channel awgn, csi none "
                "knows them and does better"
            )
    _warn_of_unknown_phase(likelihood, scenario.csi, model.constellation)
    if scenario.n0_scale != 1:
        likelihood = AssumedNoise(likelihood, scenario.n0_scale)
    decoding = {name: getattr(scenario, name) for name in names_in(Decoding)}
    decoding |= {"weights": weights, "code_decoder": code_decoder, "backend": backend}
    kind = decoding.pop("decoder")
    if scenario.unaligned:
        decoding |= {"likelihood": likelihood, "terminals": model.terminals}
        return UnalignedReceiver(transmitter, scenario.csi, known, **decoding)
    if model.terminals == 2:
        decoding |= {"decoder": kind, "signature": model.signature}
        return RelayReceiver(transmitter, likelihood, **decoding)
    return TerminalReceiver(transmitter, likelihood, **decoding)


def _warn_of_unknown_phase(likelihood: Any, csi: str, constellation: Constellation | None) -> None:
    """Warns of points that differ only in phase, if the likelihood cannot know the phase."""
    if constellation is None or constellation.dimensions > 1 or csi == "full":
        return
    is_network = isinstance(likelihood, NeuralLikelihood)
    sizes = constellation.points.detach().abs()
    hides_phase = is_network or not getattr(likelihood, "is_coherent", True)
    if hides_phase and sizes.max() - sizes.min() < 1e-3:
        cause = "a neural likelihood ignores" if is_network else "fading hides"
        remedy = "csi full" if is_network else "csi full or channel awgn"
        warn(f"these points differ only in phase, which {cause} with csi none; give {remedy}")


def stored_sizes(model: str) -> dict[str, Any]:
    """The sizes, such as `hidden`, with which the user's class in that model file was built."""
    return read_stored(model).description["trained_for"].get(MODULE_SIZES, {})


def _demapper(
    scenario: Scenario, model: SignalModel, transmitter: Any, channel: Any, sizes: Any
) -> Any:
    """The likelihood that the options `demapper` and `module` come to; None for the analytic."""
    own = None
    if scenario.module is not None:
        if callable(scenario.demapper):
            raise ValueError("the option module would have no effect beside a demapper object")
        offered = {"order": scenario.order, "csi": scenario.csi, "terminals": model.terminals}
        offered |= {"signature": model.signature}
        offered |= {} if model.is_fsk else {"dimensions": model.dimensions(scenario.order)}
        if isinstance(scenario.demapper, str):  # it is built as it was for its training
            sizes = stored_sizes(scenario.demapper)
        own = instantiate(scenario.module, **offered, **sizes)
        is_new = scenario.demapper is None and not is_trained(own)
        if is_new and any(parameter.requires_grad for parameter in own.parameters()):
            warn(f"{name_of(own)} {UNTRAINED}; give trained ones by --demapper")
    elif isinstance(scenario.demapper, str) and scenario.demapper.lower() == "oracle":
        kind = model.fading.kind if Traits.of(channel=channel).stock.channel else name_of(channel)
        check_rules(vars(scenario) | {"demapper": "oracle", "channel": kind}, vars(Scenario()))
        terminals, points = model.terminals, model.constellation
        return OracleLikelihood(
            channel.impairments, model.energy, terminals=terminals, constellation=points
        )
    if scenario.demapper is None:
        return own
    return _trained(scenario.demapper, scenario, model, transmitter, own)


def _trained(
    name: Any, scenario: Scenario, model: SignalModel, transmitter: Any, own: Any = None
) -> Any:
    """Loads the model of that name or file, if it was trained for this link. An object stays."""
    if not isinstance(name, str):
        return name
    module, trained_for = read_model(name, own)
    if isinstance(module, Constellation):
        raise ValueError(f"the model {name} is a constellation; give it as --constellation")
    is_from_train, needed = "steps" in trained_for, ["order", "csi", "terminals"]
    needed += ["unaligned"] * is_from_train
    if isinstance(module, IterationWeights):
        needed += ["iterations", "max_log", "min_sum", "decoder", "feedback"]
        if is_from_train:
            _check_code(name, module, trained_for.get("code", "turbo"), transmitter)
    elif is_from_train:
        _check_points(name, trained_for, model.constellation)
    if isinstance(module, NeuralLikelihood):  # its network sees the gains as they are on the air
        module.assume(model._replace(terminals=module.terminals))
    stated = {"terminals": 2, "unaligned": False} | trained_for
    stated.setdefault("min_sum", False if "max_log" in trained_for else None)
    for option in needed:
        then, now = stated.get(option), getattr(scenario, option)
        if _knowledge_of(then) not in (None, _knowledge_of(now)):
            raise ValueError(f"the model {name} is for {option} {then}, got {now}")
    if trained_for.get("loss") == "xor" and scenario.decoder != "xor":
        warn(f"the model {name} learned only the XOR, and so suits only decoder xor")
    return module


def _check_code(model: str, weights: IterationWeights, then: str, transmitter: Any) -> None:
    """Refuses weights for the other kind of code, and weights of the edges of another graph."""
    now = name_by_content(transmitter) or "turbo"
    kinds = ["an LDPC code" if x.startswith("ldpc") else "the turbo code" for x in (then, now)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"the model {model} is for {kinds[0]}, got {kinds[1]}")
    if weights.edges and then != now:
        raise ValueError(f"the model {model} weights the edges of the code {then}, got {now}")


def _check_points(model: str, trained_for: dict[str, Any], sent: Constellation | None) -> None:
    """Refuses a model for other points than those sent.

    Of points that were trained along with the model, it is known only that they are not FSK.
    """
    name, then = trained_for.get("constellation", "fsk"), trained_for.get("points", [])
    now = constellations.sketch_of(sent)
    agree = len(then) == len(now) and all(abs(x - y) < 1e-3 for x, y in zip(then, now, strict=True))
    if not (bool(now) if name == OWN and not then else agree):
        name = "of its own run" if name == OWN else name
        given = constellations.name_by_points(sent)
        raise ValueError(f"the model {model} is for the constellation {name}, got {given}")


def _knowledge_of(csi: Any) -> Any:
    """What a value of `csi` tells the relay, which some values share. Any other value stays."""
    return {"amplitude-approx": "amplitude", "blind": "none"}.get(csi, csi)


@stock_defaults()
def fsk_as_vectors(order: int) -> dict[str, Any]:
    """The options for FSK in place of other points, on a channel that must still get vectors."""
    return {"order": order, "constellation": Constellation.named("fsk", order)}
