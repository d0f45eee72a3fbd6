"""Runs a kernel of csrc/ on either processor, as an operator that torch can see."""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from twrc_torch._allowed import check_integer
from twrc_torch._torch_internals import in_forward_mode, tree_leaves
from twrc_torch.kernels import native
from twrc_torch.kernels.gpu import guard, launcher

_MAX_K = 21_000  # csrc/layout.hpp numbers a codeword's positions in 16 bits
_MAX_ARGUMENTS = 39  # as in csrc/arguments.hpp
_Value = Tensor | int | float | None


class Rows(NamedTuple):
    """A matrix that is passed as its address and the stride of its rows, to save a copy."""

    matrix: Tensor | None


Argument = _Value | Rows


def launch(
    backend: str,
    kernel: str,
    *arguments: Argument,
    items: int,
    sizes: tuple[int, ...] = (),
    grain: int | None = None,
    iterations: int = 1,
    refills: bool = False,
    is_exact: bool = False,
) -> None:
    """Passes `arguments` and then `sizes` to a kernel. Tensors that it writes must be contiguous.

    Args:
        backend: as `backends.kernels_on` gives it.
        items: how many frames, symbols or samples there are to share among the threads.
        sizes: all that the kernel's scratch memory depends on; none if it has none.
        grain: the items that are worth a CPU thread. Default: a vector of frames.
        iterations: the most that an item may take.
        refills: whether a thread takes its next item only when it has finished one.
        is_exact: whether it has only integers, so that its forms on a GPU agree to the last bit.
    """
    values = [value for argument in (*arguments, *sizes) for value in _expanded(argument)]
    device, *others = dict.fromkeys(x.device for x in values if isinstance(x, Tensor))
    if others:
        raise ValueError(
            f"all tensors must be on one device, got {device} and {others[0]}; use .to()"
        )
    if not items or device.type == "meta":
        return
    if backend != "cpu":
        is_serial = grain is None and not launcher.has_teams(kernel)
        work = launcher.Work(items, sizes, iterations, refills, is_exact, is_serial)
        insists = backend == "gpu"
        if form := guard.form_to_run(device, kernel, work, insists):
            may_use_cpu = not insists and native.instruction_sets()
            if not (may_use_cpu and launcher.is_quicker_on_cpu(device, work)):
                launcher.launch(device, form, _packed(values), work)
                return
            launcher.prepare(device, form, _packed(values), work)  # a CUDA graph may come next
    isa = native.instruction_set()
    threads = min(torch.get_num_threads(), -(-items // (grain or native.LANES[isa])))
    if device.type == "cpu":
        native.call(isa, kernel, _packed(values), items, threads)
        return
    with _on_host(values) as copies:
        native.call(isa, kernel, _packed(copies), items, threads)


@contextlib.contextmanager
def _on_host(values: list[_Value]) -> Iterator[list[_Value]]:
    """Copies a GPU's tensors for a CPU kernel, and then copies back those that it has changed."""
    spans = {i: _span_of(x) for i, x in enumerate(values) if isinstance(x, Tensor) and x.numel()}
    before = {i: span.cpu() for i, span in spans.items()}
    after = {i: copy.clone() for i, copy in before.items()}
    yield [after.get(i, x) for i, x in enumerate(values)]
    for i, span in spans.items():
        if not torch.equal(before[i], after[i]):
            span.copy_(after[i])


def _span_of(x: Tensor) -> Tensor:
    """A tensor's bytes from its first element to its last, with any gaps between its rows."""
    elements = 1 + sum((size - 1) * step for size, step in zip(x.shape, x.stride(), strict=True))
    width, bare = x.element_size(), torch.empty(0, dtype=torch.uint8, device=x.device)
    return bare.set_(x.untyped_storage(), int(x.storage_offset()) * width, [elements * width], [1])


def lane_groups(backend: str, frames: int) -> int:
    """The most groups that so many frames form, each with a frame in every lane of a vector."""
    return frames if backend != "cpu" else -(-frames // native.LANES[native.instruction_set()])


def expect(name: str, x: Tensor, shape: Sequence[int], dtype: torch.dtype = torch.float32) -> None:
    """Checks a tensor that a module's state could have changed: a kernel trusts sizes and types."""
    if x.shape != tuple(shape) or x.dtype != dtype:
        raise ValueError(
            f"{name} must be {dtype} of shape {list(shape)}, got {x.dtype} of shape {list(x.shape)}"
        )


def code_sizes(permutation: Tensor, positions: Tensor | None) -> tuple[int, int]:
    """Checks the tables of a turbo code, and returns k and n. With no positions all is sent."""
    k = check_integer("the length of the permutation", len(permutation), 1, _MAX_K)
    expect("the permutation", permutation, [k], torch.int64)
    if positions is None:
        return k, 3 * k + 12
    expect("the positions", positions, [len(positions)], torch.int64)
    return k, check_integer("the number of positions", len(positions), 1, 2**30)


def for_width(kernel: str, width: int) -> str:
    """The name of a kernel's variant for messages of that width."""
    return kernel + {1: "_bits", 3: "_pairs"}[width]


def for_sums(kernel: str, max_log: bool) -> str:
    """The name of a kernel's variant that uses max-log or log-MAP sums."""
    return kernel + ("_max_log" if max_log else "_log_map")


def _expanded(argument: Argument) -> list[_Value]:
    """The values that a kernel gets for one argument."""
    if not isinstance(argument, Rows):
        return [argument.contiguous() if isinstance(argument, Tensor) else argument]
    if (matrix := argument.matrix) is None:
        return [None, 0]
    matrix = matrix if matrix.stride(1) == 1 else matrix.contiguous()
    return [matrix, matrix.stride(0)]


def _packed(values: list[_Value]) -> bytes:
    """The Arguments of csrc/arguments.hpp."""
    return b"".join(map(_word, [len(values), *values])).ljust(8 + 8 * _MAX_ARGUMENTS, b"\0")


def _word(value: _Value) -> bytes:
    """The eight bytes of an address, a double or an integer. None is a null pointer."""
    if isinstance(value, Tensor):
        return struct.pack("Q", value.data_ptr() if value.numel() else 0)
    return struct.pack("d", value) if isinstance(value, float) else struct.pack("q", value or 0)


def operator(
    name: str,
    schema: str,
    allocate: Callable[..., Any],
    run: Callable[..., None],
    differentiable: bool = False,
) -> Any:
    """Defines the operator twrc::`name`, and returns it.

    `allocate(*arguments)` makes the outputs, also in tracing; `run(out, *arguments)` fills them.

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
            gradients = _plain_gradients(plain, given, others, wanted, torch.is_grad_enabled())
        else:
            gradients = kernel(*given, *options, *outputs, *wanted)
            gradients = [gradients] if isinstance(gradients, Tensor) else gradients
        present = [None if x is None else g for x, g in zip(given, gradients, strict=True)]
        return (*present, *([None] * len(x) if _holds_tensors(x) else None for x in options))

    torch.library.register_autograd(op, backward, setup_context=setup_context)


def _holds_tensors(argument: object) -> TypeGuard[list[Tensor]]:
    """Torch wants a gradient for each tensor of such a list, and only one for any other list."""
    return isinstance(argument, list) and all(isinstance(x, Tensor) for x in argument)


@torch.enable_grad()
def _plain_gradients(
    plain: Callable[..., Any],
    inputs: Sequence[Any],
    options: Sequence[Any],
    wanted: Sequence[Tensor | None],
    create_graph: bool,
) -> Sequence[Any]:
    """The gradients of the `inputs`, by autograd through the plain algorithm."""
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
