"""Runs a kernel of csrc/ on either processor, as an operator that torch can see."""

import re
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from twrc_torch._torch_internals import in_forward_mode, tree_leaves
from twrc_torch.kernels import native
from twrc_torch.kernels.gpu import guard, launcher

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
    else:
        _call_on_copies(isa, kernel, values, items, threads)


def _call_on_copies(isa: str, kernel: str, values: list[_Value], items: int, threads: int) -> None:
    """Copies a GPU's tensors for a CPU kernel, and then copies back those that it has changed."""
    spans = {i: _span_of(x) for i, x in enumerate(values) if isinstance(x, Tensor) and x.numel()}
    before = {i: span.cpu() for i, span in spans.items()}
    after = {i: copy.clone() for i, copy in before.items()}
    copies = [after.get(i, x) for i, x in enumerate(values)]
    native.call(isa, kernel, _packed(copies), items, threads)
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
    schema: str, allocate: Callable[..., Any], run: Callable[..., None], has_gradient: bool = False
) -> Any:
    """Defines the operator of that schema in the namespace twrc, and returns it.

    `allocate(*arguments)` makes the outputs, also in tracing; `run(out, *arguments)` fills them.
    In a schema, `path` is the back end. Exported programs store the names, so they never change.
    """
    name, rest = schema.split("(", 1)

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

    torch.library.define(f"twrc::{name}", f"({rest}", tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(f"twrc::{name}", ("cpu", "cuda"), implementation)
    torch.library.register_fake(f"twrc::{name}", allocate)
    if not has_gradient:
        torch.library.register_autograd(f"twrc::{name}", refuse)
    return getattr(torch.ops.twrc, name).default


class OperatorPair:
    """A forward operator, which a call runs, and the backward one that gives its first derivative.

    The backward operator takes the forward one's arguments, and then those in `wanted`. A list of
    tensors is stacked for it, since batched gradients could not pass through one.

    Args:
        schema, allocate, run: of the forward operator, as for `operator`.
        inputs: how many of the first arguments have gradients.
        wanted: the schema of any outputs that are kept, and then of the gradients of the
            floating-point outputs, which must come first. An optional one is None if it is unused.
        allocate_backward: by default, the gradients are like the inputs. One with an axis more has
            a row for each frame, and those are summed.
        run_backward: by default, `run` serves both operators.
    """

    def __init__(
        self,
        schema: str,
        allocate: Callable[..., Any],
        run: Callable[..., None],
        inputs: int,
        wanted: str = "Tensor wanted",
        allocate_backward: Callable[..., Any] | None = None,
        run_backward: Callable[..., None] | None = None,
    ) -> None:
        self.inputs, self.wanted = inputs, wanted.split(", ")
        self.forward = operator(schema, allocate, run, has_gradient=True)
        name, arguments = re.split("[()]", schema.replace("Tensor[]", "Tensor"))[:2]
        schema = f"{name}_backward({arguments}, {wanted}) -> ({', '.join(['Tensor'] * inputs)})"
        allocate_backward = allocate_backward or self._like_inputs
        self.backward = operator(schema, allocate_backward, run_backward or run)

    def __call__(self, *arguments: Any) -> Any:
        return self.forward(*arguments)

    def _like_inputs(self, *arguments: Any) -> Any:
        inputs = arguments[: self.inputs]
        room = tuple(inputs[0].new_empty(0) if x is None else x.new_empty(x.shape) for x in inputs)
        return room if len(room) > 1 else room[0]


def give_gradient(
    pair: OperatorPair, plain: Callable[..., Any], kept: tuple[int, ...] = ()
) -> None:
    """Makes the forward operator differentiable. It stores the outputs that are `kept`.

    For higher derivatives, autograd goes through `plain`, which takes the arguments but for the
    last, the back end, and then the kept outputs. It returns the floating-point outputs.
    """
    count, needs_zeros = pair.inputs, not pair.wanted[-1].startswith("Tensor?")

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.options = inputs[count:]
        # The tensors among those are saved too, so that autograd notices an edit of one.
        others = [x for x in tree_leaves(ctx.options) if isinstance(x, Tensor)]
        watched = [x for x in others if not x.is_inference()]
        ctx.save_for_backward(*inputs[:count], *(output[i] for i in kept), *watched)
        ctx.set_materialize_grads(needs_zeros)

    def backward(ctx: Any, *wanted: Tensor | None) -> tuple[Any, ...]:
        saved, options = ctx.saved_tensors, ctx.options
        given, outputs = saved[:count], saved[count : count + len(kept)]
        if torch.is_grad_enabled() or in_forward_mode():
            others = *options[:-1], *outputs
            gradients = _plain_gradients(plain, given, others, wanted, torch.is_grad_enabled())
        else:
            stacked = [torch.stack(x) if _holds_tensors(x) and x else x for x in options]
            found = pair.backward(*given, *stacked, *(*outputs, *wanted)[: len(pair.wanted)])
            gradients = list(map(_fitted_to, given, [found] if count == 1 else found))
        return (*gradients, *([None] * len(x) if _holds_tensors(x) else None for x in options))

    torch.library.register_autograd(pair.forward, backward, setup_context=setup_context)


def _fitted_to(x: Tensor | None, gradient: Tensor) -> Tensor | None:
    """None for an input that is absent, and the sum over the frames for one that they share."""
    if x is None:
        return None
    return gradient.sum(0) if gradient.dim() > x.dim() else gradient


def _holds_tensors(argument: object) -> TypeGuard[list[Tensor]]:
    """Torch wants a gradient for each tensor of such a list, and only one for any other list."""
    return isinstance(argument, list) and all(isinstance(x, Tensor) for x in argument)


@torch.enable_grad()
def _plain_gradients(
    plain: Callable[..., Any],
    inputs: Sequence[Any],
    options: Sequence[Any],
    wanted: Sequence[Any],
    create_graph: bool,
) -> Sequence[Any]:
    """The gradients of the `inputs`, by autograd through the plain algorithm."""
    # Fresh views, so that no input's gradient includes a path through another.
    leaves = {
        i: x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
        for i, x in enumerate(inputs)
        if x is not None
    }
    outputs = plain(*map(leaves.get, range(len(inputs))), *options)
    outputs = [outputs] if isinstance(outputs, Tensor) else outputs
    used = [i for i in range(len(outputs)) if wanted[i] is not None]
    ends, seeds = [outputs[i] for i in used], [wanted[i] for i in used]
    found = torch.autograd.grad(
        ends, list(leaves.values()), seeds, create_graph=create_graph, materialize_grads=True
    )
    by_place = dict(zip(leaves, found, strict=True))
    return [by_place.get(i) for i in range(len(inputs))]
