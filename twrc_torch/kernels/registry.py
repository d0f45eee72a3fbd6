"""Registers kernels with torch.library, so that autograd and torch.compile can see them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from twrc_torch._torch_internals import in_forward_mode, tree_leaves


def operator(
    name: str,
    schema: str,
    allocate: Callable[..., Any],
    run: Callable[..., None],
    differentiable: bool = False,
) -> Any:
    """`allocate(*arguments)` makes the outputs, also in tracing; `run(out, ...)` fills them.

    A backward operator has no list of tensors, which batched gradients could not pass through.
    In a schema, `path` is the back end. Exported programs store the names, so they never change.

    A `differentiable` one gets its gradient from `give_gradient`.
    """

    def refuse(*_: Any) -> None:
        """Only an exported program gets here. Torch would take the derivative to be zero."""
        raise RuntimeError(
            f"this export holds the kernel {name}, which lacks that derivative; differentiate the "
            "module itself, or export it with backend 'torch'"
        )

    def implementation(*arguments: Any) -> Any:
        if in_forward_mode():
            refuse()
        out = allocate(*arguments)
        run(out, *arguments)
        return out

    torch.library.define(f"twrc::{name}", schema, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(f"twrc::{name}", ("cpu", "cuda"), implementation)
    torch.library.register_fake(f"twrc::{name}", allocate)
    if not differentiable:
        torch.library.register_autograd(f"twrc::{name}", refuse)
    return getattr(torch.ops.twrc, name).default


def give_gradient(
    op: Any,
    count: int,
    kernel: Callable[..., Any],
    plain: Callable[..., Any],
    absent_gradients: bool = False,
    kept: tuple[int, ...] = (),
) -> None:
    """Makes an operator differentiable in its first `count` arguments.

    It stores those, and the outputs that are `kept`. `kernel(*arguments, *kept, *output_gradients)`
    gives the first derivative; with `absent_gradients`, an unused output's is None. For higher
    ones, autograd goes through `plain`, which takes the arguments but for the last, the back end,
    and then the kept outputs. It returns the floating-point outputs, which must come first.
    """

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.options = inputs[count:]
        # The tensors among those are saved too, so that autograd notices an edit of one.
        others = [x for x in tree_leaves(ctx.options) if isinstance(x, Tensor)]
        watched = [x for x in others if not x.is_inference()]
        ctx.save_for_backward(*inputs[:count], *(output[i] for i in kept), *watched)
        ctx.set_materialize_grads(not absent_gradients)

    def backward(ctx: Any, *wanted: Tensor | None) -> tuple[Any, ...]:
        saved, options = ctx.saved_tensors, ctx.options
        given, outputs = saved[:count], saved[count : count + len(kept)]
        if torch.is_grad_enabled() or in_forward_mode():
            others = *options[:-1], *outputs
            gradients = _through(plain, given, others, wanted, torch.is_grad_enabled())
        else:
            gradients = kernel(*given, *options, *outputs, *wanted)
            gradients = [gradients] if isinstance(gradients, Tensor) else gradients
        present = [None if x is None else g for x, g in zip(given, gradients, strict=True)]
        return (*present, *([None] * len(x) if _holds_tensors(x) else None for x in options))

    torch.library.register_autograd(op, backward, setup_context=setup_context)


def _holds_tensors(argument: object) -> TypeGuard[list[Tensor]]:
    """Torch then wants a gradient for each of them, and for any other list only one."""
    return isinstance(argument, list) and all(isinstance(x, Tensor) for x in argument)


@torch.enable_grad()
def _through(
    plain: Callable[..., Any],
    inputs: Sequence[Any],
    options: Sequence[Any],
    wanted: Sequence[Tensor | None],
    create_graph: bool,
) -> Sequence[Any]:
    # Fresh views, so that no input's gradient includes a path through another.
    leaves = {
        i: x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
        for i, x in enumerate(inputs)
        if x is not None
    }
    outputs = plain(*[leaves.get(i) for i in range(len(inputs))], *options)
    outputs = [outputs] if isinstance(outputs, Tensor) else outputs
    used = [(out, g) for out, g in zip(outputs, wanted, strict=False) if g is not None]
    gradients = torch.autograd.grad(
        [out for out, _ in used],
        list(leaves.values()),
        [g for _, g in used],
        create_graph=create_graph,
        materialize_grads=True,
    )
    by_place = dict(zip(leaves, gradients, strict=True))
    return [by_place.get(i) for i in range(len(inputs))]
