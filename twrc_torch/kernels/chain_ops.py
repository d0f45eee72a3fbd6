"""The kernels for terminals that are not aligned, as operators. They have no backward passes.

`seen` holds the tensors of a `Chained`, and `counts` its two integers.
"""

from typing import Any

from torch import Tensor

from twrc_torch.kernels import loop_ops
from twrc_torch.kernels.launch import launch, operator

_SEEN = "Tensor?[] seen, int[] counts"


def _chained(seen: list[Any], counts: list[int]) -> list[Any]:
    """The CHAINED_PARAMETERS of csrc/propagation.hpp."""
    tensors = [x if x is None else x.resolve_conj() for x in seen]
    return [*tensors, *counts, seen[1].shape[1], seen[2].shape[1], seen[3].shape[-1]]


def _step(out: Any, seen: list[Any], counts: list[int], v: Tensor, *others: Any) -> None:
    values = *_chained(seen, counts), v, *others[:-1], *out
    sizes = seen[0].shape[1], *v.shape[1:]
    launch(others[-1], "chain_step", *values, items=len(v), sizes=sizes)


def _step_outputs(seen: Any, counts: Any, v: Tensor, *others: Any) -> tuple[Tensor, ...]:
    tones = v.new_empty(*v.shape[:-1], 2 ** v.shape[-1])
    return tones, *(x.new_empty(x.shape) for x in others[:-1])


step = operator(
    f"chain_step({_SEEN}, Tensor v, Tensor pull, Tensor precision, Tensor doubt, str path)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    _step_outputs,
    _step,
)
# As `loop_ops.receive`, but its metrics only give the frames and the device.
receive = operator(
    f"chain_receive({_SEEN}, {loop_ops.RECEIVE}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    lambda seen, counts, *call: loop_ops.receiver_outputs(*call),
    lambda out, seen, counts, *call: loop_ops.run_loop(out, *call, chain=_chained(seen, counts)),
)


def _add_tones(out: Tensor, y: Tensor, frequencies: Tensor, *others: Any) -> None:
    values, sizes = (y, frequencies, *others[:-1], out), (*y.shape[1:], *frequencies.shape[1:])
    launch(others[-1], "add_tones", *values, items=len(y), sizes=sizes, grain=16)


add_tones = operator(  # y and the gains are complex64, and the other tensors float64
    "add_tones(Tensor y, Tensor frequencies, Tensor gains, Tensor starts, Tensor phases,"
    " Tensor? bt, bool is_smooth, str path) -> Tensor",
    lambda y, *_: y.new_empty(y.shape),
    _add_tones,
)
