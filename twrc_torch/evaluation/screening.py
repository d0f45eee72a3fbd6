"""Tries a user's parts on a few frames, to learn how they can be run reproducibly."""

import warnings

import torch
from torch import Tensor

from twrc_torch._parts import attribute_of, is_code, name_of
from twrc_torch._randomness import Draws
from twrc_torch._torch_internals import revision_of
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import forked_rng, global_generators, seed_globally

_FRAMES = range(3)  # no order and no number of terminals, so a mixed-up axis shows


@torch.no_grad()
def screen(link: Link, ebn0_db: float) -> None:
    """A link that draws from torch's global generator, or keeps any state, gets one thread."""

    n0 = link.noise_density(ebn0_db)

    def run(interrupted: bool = False) -> Tensor:
        sent = link.send(n0, link.draws(ebn0_db, _FRAMES))
        if interrupted:  # as by another thread
            link.send(n0, link.draws(ebn0_db, _FRAMES).branch("other"))
        return link.llrs(sent, link.noise_density(ebn0_db)).clone()

    with forked_rng(link.device):
        alone = run()  # the first call may fill a cache
        random, attributes = _random_state(link), _attributes(link)
        independent = torch.equal(run(interrupted=True), alone)
        unchanged = _identities(attributes) == _identities(_attributes(link))
        globally = _random_state(link) != random
        is_threadsafe = independent and unchanged and not globally
        link.settle_traits(draws_globally=globally, is_threadsafe=is_threadsafe)
        if globally:
            link.use_fixed_blocks()
        if not link.traits.stock.channel:
            _check_randomness(link, ebn0_db)


def _random_state(link: Link) -> list[bytes]:
    return [g.get_state().numpy().tobytes() for g in global_generators(link.device)]


def _attributes(link: Link) -> list[tuple[object, int]]:
    """Each value that the parts hold, with a number that changes if it is altered in place."""
    values = [x for module in link.modules() for x in vars(module).values()]
    owners = [attribute_of(x, "__self__", x) for x in values if is_code(x)]
    values += [x for owner in owners for x in attribute_of(owner, "__dict__", {}).values()]
    values += [item for x in values if isinstance(x, dict) for item in x.values()]
    return [(x, _revision(x)) for x in values]


def _revision(value: object) -> int:
    if isinstance(value, Tensor):
        return revision_of(value)
    return len(value) if isinstance(value, list | dict | set) else 0


def _identities(attributes: list[tuple[object, int]]) -> list[tuple[int, int]]:
    return [(id(value), revision) for value, revision in attributes]


def _check_randomness(link: Link, ebn0_db: float) -> None:
    n0, name = link.noise_density(ebn0_db), name_of(link.channel)
    tones = link.send(n0, link.draws(ebn0_db, _FRAMES)).tones

    def received(seed: str) -> Tensor:
        draws = Draws(seed, _FRAMES, link.device)
        seed_globally(draws.torch_seed("global"), link.device)
        return link.propagate(tones, n0, draws)[0].to(torch.complex128, copy=True)

    first, other, again = received("first"), received("other"), received("first")
    if not torch.allclose(first, again, rtol=0, atol=1e-4 * float(first.abs().max())):
        raise ValueError(
            f"the channel {name} gave two outputs for one seed, so its counts could not be "
            "repeated; draw only from torch, or seed other generators with generator.initial_seed()"
        )
    if torch.equal(first, other):
        warnings.warn(
            f"the channel {name} gave one output for two seeds; if it draws random numbers, every "
            "block of frames gets the same ones, and the intervals are too narrow",
            stacklevel=2,
        )
