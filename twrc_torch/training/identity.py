"""What decides the result of a training run."""

from collections.abc import Mapping
from typing import Any

from twrc_torch._parts import name_of
from twrc_torch.evaluation.link import Link
from twrc_torch.options.constellations import name_by_points
from twrc_torch.options.identity import OWN
from twrc_torch.options.request import Request
from twrc_torch.parts.traits import is_trusted
from twrc_torch.reporting.run_folder import Claim
from twrc_torch.training.learner import Learner
from twrc_torch.training.planning import SIMULATION
from twrc_torch.training.recipe import NETWORK, POINTS


def claim_of(
    asked: Request,
    request: Request,
    learner: Learner,
    link: Link,
    settings: dict[str, Any],
    given: Mapping[str, Any],
) -> Claim:
    """A module of the caller's counts as their own whatever its class, since its weights change.

    `request` is what was `asked`, with any new model; `settings` are those of the training, and
    `given` holds the options as they came.
    """
    more = dict(settings)
    if link.loop is not None:
        more["early_stop"] = False
    if "receiver" in asked.objects:
        more = {name: value for name, value in more.items() if name not in ("learn", *NETWORK)}
    for name in ("demapper", "weights"):
        if callable(getattr(asked.scenario, name)):
            more[name] = OWN
    if "constellation" in learner.parts:
        more |= {name: getattr(link.constellation, name) for name in POINTS}
        if link.constellation is asked.scenario.constellation:
            more["constellation"] = OWN
        else:
            is_new = given.get("constellation") is None
            more["constellation"] = "random" if is_new else name_by_points(asked.constellation())
    if "channel" in learner.parts:  # a stock one shows its settings, of which these will move
        moving = (
            name for name, p in learner.parts["channel"].named_parameters() if p.requires_grad
        )
        more |= {x: OWN for name in moving if (x := name.rstrip("_01")) in request.settings}
    claim = request.claim("train", link, **more)
    unused = SIMULATION if "data" in settings else ()
    identity = {name: value for name, value in claim.identity.items() if name not in unused}

    def upgrade(stored: dict[str, Any]) -> dict[str, Any]:
        if request is asked or "hidden" not in identity:  # the first release recorded defaults
            stored = {name: value for name, value in stored.items() if name not in NETWORK}
            stored |= {name: identity[name] for name in NETWORK if name in identity}
        stored = stored | {"path": identity["path"]}  # a run may go on on another processor
        # It also hashed in the initial weights, which a new instance does not share.
        earlier = str(stored.get("demapper")).startswith(f"{name_of(learner.model)}:")
        if earlier and not is_trusted(learner.model):
            stored = stored | {"demapper": OWN}
        return claim.upgrade(stored)

    return claim._replace(identity=identity, upgrade=upgrade)
