"""Registers kernels with torch.library, so that autograd and torch.compile can see them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def operator(name: str, schema: str, allocate: Callable[..., Any], run: Callable[..., None]) -> Any:
    """`allocate(*arguments)` makes the outputs, also in tracing; `run(out, ...)` fills them."""

    def implementation(*arguments: Any) -> Any:
        out = allocate(*arguments)
        run(out, *arguments)
        return out

    torch.library.define(f"twrc::{name}", schema, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(f"twrc::{name}", ("cpu", "cuda"), implementation)
    torch.library.register_fake(f"twrc::{name}", allocate)
    return getattr(torch.ops.twrc, name).default


def give_gradient(
    op: Any, kernel: Callable[..., Sequence[Tensor] | None], reference: Callable[..., Any]
) -> None:
    """Makes an operator with two tensor inputs differentiable; only those inputs are stored.

    `kernel(inputs, output_gradients, *options)` gives the first derivative, or None if it cannot.
    Then, and for higher derivatives, autograd goes through `reference(*inputs, *options)`.
    """

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.options = inputs[2:]

    def backward(ctx: Any, *wanted: Tensor) -> tuple[Tensor | None, ...]:
        inputs, higher = ctx.saved_tensors, torch.is_grad_enabled()
        gradients = None if higher else kernel(inputs, wanted, *ctx.options)
        if gradients is None:
            with torch.enable_grad():
                # Fresh views, so that neither input's gradient includes a path through the other.
                leaves = [
                    x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs
                ]
                outputs = reference(*leaves, *ctx.options)
                gradients = torch.autograd.grad(
                    outputs, leaves, wanted, create_graph=higher, materialize_grads=True
                )
        return (*gradients, *[None] * len(ctx.options))

    torch.library.register_autograd(op, backward, setup_context=setup_context)
