"""Every private name of torch that the package uses. If a new torch breaks one, it is here."""

import collections
import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad
from torch.autograd.graph import Node
from torch.utils._pytree import _register_namedtuple
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map as tree_map
from torch.utils._pytree import tree_map_only as tree_map_only

_Function = TypeVar("_Function", bound=Callable)
COMPILED = "_orig_mod"  # where torch.compile keeps a module
_REGISTRIES = ("_parameters", "_buffers", "_modules")
COMPILER_IDS = ("_torchdynamo_wrapper_id", "_isolate_recompiles_id")  # new in every wrapper
_FORWARDERS = ("torch._tensor", "torch.overrides", "torch.nn.functional", "torch.utils._device")
assert_on_device = torch._assert_async


def constant_when_compiled(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without the second that it takes to import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def caller_of_torch() -> str:
    """Within `__torch_function__`, the package whose code called the function."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__") in _FORWARDERS:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def in_function_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def is_placeholder(x: Tensor) -> bool:
    """Whether the tensor has a shape but no values."""
    return x.is_meta or isinstance(x, FakeTensor)


def revision_of(x: Tensor) -> int:
    """A number that changes whenever the tensor is altered in place."""
    return 0 if x.is_inference() else x._version


def leaves_of(x: Tensor) -> list[Tensor]:
    """The tensors that it was computed from, and whose changes it misses. A view misses none."""
    return leaves_behind([(x if x._base is None else x._base).grad_fn])


def leaves_behind(ends: Iterable[Node | None]) -> list[Any]:
    """The tensors whose gradients a backward pass from those nodes would fill, in a fixed order."""
    nodes, seen = list(ends), dict[Node, None]()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen[node] = None
            nodes += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def has_hooks(module: nn.Module) -> bool:
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)


def replica_on(
    device: torch.device, module: nn.Module, may_copy: Callable[[nn.Module], bool]
) -> nn.Module:
    """A shallow copy with its tensors on that device. It shares the parts that it may not copy."""

    def moved(x: Tensor | nn.Module | None) -> Any:
        if isinstance(x, Tensor):
            return x.to(device, non_blocking=device.type == "cuda")
        return None if x is None else replica_on(device, x, may_copy)

    if not may_copy(module):
        return module
    replica = object.__new__(type(module))
    vars(replica).update(vars(module))
    for registry in _REGISTRIES:
        vars(replica)[registry] = {name: moved(x) for name, x in vars(module)[registry].items()}
    return replica


def unsaved_buffers(module: nn.Module) -> set[str]:
    """The names of the module's own buffers that `state_dict` leaves out."""
    return module._non_persistent_buffers_set


def versions_of(state: Mapping[str, Any]) -> dict[str, Any]:
    """By submodule, the version that a `state_dict` notes, from which loading may convert it."""
    noted = getattr(state, "_metadata", {})
    return {name: x["version"] for name, x in noted.items() if "version" in x}


def with_versions(state: Mapping[str, Any], versions: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the state with those versions noted, as `versions_of` gave them."""
    noted: Any = collections.OrderedDict(state)
    noted._metadata = {name: {"version": x} for name, x in versions.items()}
    return noted


def register_for_export(result: type) -> None:
    """Lets torch.export.save store a program that returns this NamedTuple."""
    _register_namedtuple(result, serialized_type_name=f"twrc_torch.{result.__name__}")


class HasDerivedBuffers(nn.Module):
    """A module with buffers that follow from its arguments, and so are not saved.

    It keeps them valid through the meta device and `to_empty`, after which no load would.
    """

    def derived_buffers(self) -> dict[str, Tensor]:
        """Computes the buffers, by their names."""
        raise NotImplementedError

    def register_derived_buffers(self) -> None:
        for name, value in self._on_cpu().items():
            self.register_buffer(name, value.to(torch.get_default_device()), persistent=False)

    def _on_cpu(self) -> dict[str, Tensor]:
        with torch.device("cpu"):
            return self.derived_buffers()

    def _held(self) -> dict[str, Tensor]:
        return {name: self.get_buffer(name) for name in unsaved_buffers(self)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._held()
        super()._apply(fn, recurse)
        for name, now in self._held().items():
            if now is not before[name] and not now.is_meta:
                now.copy_(self._on_cpu().get(name, now) if before[name].is_meta else before[name])
        return self

    def _load_from_state_dict(
        self, state: Any, prefix: str, metadata: dict[str, Any], *others: Any
    ) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *others)
        if metadata.get("assign_to_params_buffers"):
            for name, value in self._on_cpu().items():
                if self.get_buffer(name).is_meta:
                    setattr(self, name, value)


def is_ours(module: nn.Module) -> bool:
    """Whether the module's class is this package's or torch's."""
    return type(module).__module__.startswith((f"{__package__}.", f"{nn.__name__}."))


def state_of(module: nn.Module) -> dict[str, Any]:
    """Returns a module's attributes, hooks, tensors and children, less torch's bookkeeping."""
    children = dict(module.named_children())
    if COMPILED in children:  # all the rest is the compiler's
        return children
    members = {
        # A hook's key is different in every instance.
        name: list(x.values()) if name.endswith("_hooks") and isinstance(x, dict) else x
        for name, x in vars(module).items()
        if name not in (*_REGISTRIES, "training") and (not name.endswith(("_hooks", "_hook")) or x)
    }
    # What a stock module works out from its arguments may change from one release to the next.
    if is_ours(module) and not type(module).__module__.startswith(nn.__name__):
        members = {k: x for k, x in members.items() if k[0] != "_" or k.endswith("_hooks")}
    derived = unsaved_buffers(module) if isinstance(module, HasDerivedBuffers) else ()
    members |= module.named_parameters(recurse=False)
    members |= {name: x for name, x in module.named_buffers(recurse=False) if name not in derived}
    return members | children


def follows_input(method: _Function) -> _Function:
    """Lets a stock part take inputs on another device than its own, which it does not leave.

    The call goes to a replica, whose tensors are copies that pass their gradients back.
    """

    @functools.wraps(method)
    def run(part: nn.Module, *arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_compiling():
            given = arguments[0] if arguments else None
            if not isinstance(given, Tensor):
                leaves = tree_leaves((arguments, options))
                given = next((x for x in leaves if isinstance(x, Tensor)), None)
            own = next(itertools.chain(part.buffers(), part.parameters()), given)
            if own is not None and given is not None and own.device != given.device:
                part = part if own.is_meta else replica_on(given.device, part, is_ours)
        return method(part, *arguments, **options)

    return cast(_Function, run)
