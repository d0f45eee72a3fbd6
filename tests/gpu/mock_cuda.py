"""A CUDA device that is really the host: its tensors are ordinary ones with a mark on the storage.

It refuses what CUDA refuses, such as mixed devices, and notes every time that the host would wait.
"""

import contextlib
import functools
import sys
import threading
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from twrc_torch.kernels import backends, native
from twrc_torch.kernels.gpu import compiler, guard, launcher
from twrc_torch.kernels.gpu.emulator import EmulatedDevice

CUDA, HOST = torch.device("cuda", 0), torch.device("cpu")
_PLAIN, _GENERATOR = torch._C.TensorBase, torch.Generator
_WAITING = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITING |= {"_unique2", "unique_consecutive", "unique_dim", "_linalg_check_errors"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray}
# The driver takes an upload up to this size at once, even if it is not pinned.
_STAGED_BYTES = 2**16


def _storage(x):
    try:
        with torch._C.DisableTorchFunction():
            return x.untyped_storage()
    except (RuntimeError, NotImplementedError):
        return None


def _tensors_in(values):
    """Quicker than tree_leaves, since operations nest their arguments only once."""
    flat = [y for x in values for y in (x if isinstance(x, list | tuple) else (x,))]
    return [x for x in flat if isinstance(x, Tensor)]


def is_on_device(x):
    return isinstance(x, Tensor) and getattr(_storage(x), "is_on_device", False)


def _placed(x, on_device):
    if (storage := _storage(x)) is not None and storage.device.type != "meta":
        storage.is_on_device = on_device
    return x


def _fill_bytes(x):
    if type(x) is Tensor and x.layout == torch.strided:
        x.untyped_storage().fill_(255)


def _caller():
    """The innermost lines of the package, or else of whatever is not torch."""
    frames, frame = [], sys._getframe(1)
    while frame:
        frames.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")
        frame = frame.f_back
    outside = [x for x in frames if "/torch/" not in x and __file__ not in x]
    own = [x.rpartition("/twrc_torch/")[2] for x in outside[1:] if "/twrc_torch/" in x]
    return " < ".join(["/".join(outside[0].split("/")[-2:]), *own[:2]])


class QuickDevice(EmulatedDevice):
    """Takes the GPU's launches, and runs the CPU's kernels on their arguments."""

    def run(self, kernel, blocks, threads, parameter):
        if items := launcher.HEADER.unpack_from(parameter)[1]:  # or else it only measures
            name = kernel.removesuffix(compiler.TEAM_SUFFIX)
            arguments = parameter[launcher.HEADER.size :]
            native.call(native.instruction_set(), name, arguments, items, 1)


class MockCuda:
    """`waits` counts by the place in the code."""

    def __init__(self, processor):
        self.waits, self.launches, self.processor = Counter(), Counter(), processor
        self.unordered = Counter()  # sums whose order CUDA would leave open
        self.graph = None  # while one is captured: its steps
        self.thread = threading.local()

    def wait(self):
        if self.graph is not None:
            raise RuntimeError("operation not permitted when stream is capturing")
        self.waits[_caller()] += 1

    @contextlib.contextmanager
    def modes(self):
        with _Factories(self), _Operations(self):
            yield

    @contextlib.contextmanager
    def captured(self):
        """Gives a function that replays the device's work, with the same addresses and numbers."""
        self.graph = steps = []

        @torch.no_grad()
        def replay():
            for step in steps:
                step()

        try:
            yield replay
        finally:
            self.graph = None

    def moved(self, x, device, non_blocking=False):
        to_device = device.type == "cuda"
        if x.is_meta:
            raise NotImplementedError("Cannot copy out of meta tensor; no data!")
        if to_device == is_on_device(x):
            return x
        may_overlap = x.nbytes <= _STAGED_BYTES or hasattr(x, "is_mock_pinned")
        if not (non_blocking and to_device and may_overlap) or self.graph is not None:
            self.wait()
        copy = _Transfer.apply(x, to_device) if x.requires_grad else _PLAIN.clone(x)
        return _placed(copy, to_device)

    def run(self, kernel, *launch):
        self.launches[kernel] += 1
        if self.graph is not None:
            self.graph.append(lambda: self.processor.run(kernel, *launch))
        self.processor.run(kernel, *launch)

    def __getattr__(self, name):
        return getattr(self.processor, name)


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, to_device):
        ctx.to_device = to_device
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return _placed(gradient.clone(), not ctx.to_device), None


class _Factories(TorchFunctionMode):
    """Functions that are told a device."""

    def __init__(self, cuda):
        super().__init__()
        self.cuda = cuda

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        wanted = kwargs.get("device")
        if wanted is None and (name.startswith("new_") or name.endswith("_like")):
            wanted = CUDA if is_on_device(args[0]) else None
        if generator := kwargs.get("generator"):
            on_device = any(map(is_on_device, tree_leaves(args)))
            needed = torch.device(wanted).type if wanted else "cuda" if on_device else "cpu"
            if generator.device.type != needed:
                raise RuntimeError(f"Expected a {needed} generator, found {generator.device}")
        if wanted is None or name in ("to", "_parse_to") or torch.device(wanted).type == "meta":
            return self._called(function, args, kwargs)
        made = function(*args, **kwargs | {"device": HOST})
        if function in _FROM_DATA or name == "new_tensor":
            made = _placed(made, False) if name == "new_tensor" else made
            return self.cuda.moved(made, torch.device(wanted))
        if "empty" in name and torch.device(wanted).type == "cuda":
            _fill_bytes(made)  # so that no earlier result lies there by chance
        return _placed(made, torch.device(wanted).type == "cuda")

    def _called(self, function, args, kwargs):
        """What C++ makes within the call, as for `one_hot`, goes with the first argument."""
        before = getattr(self.cuda.thread, "makes_on_device", False)
        self.cuda.thread.makes_on_device = "device" not in kwargs and is_on_device(args and args[0])
        try:
            return function(*args, **kwargs)
        finally:
            self.cuda.thread.makes_on_device = before


class _Operations(TorchDispatchMode):
    """Checks the devices of an operation's inputs, and puts its outputs with them."""

    def __init__(self, cuda):
        super().__init__()
        self.cuda = cuda

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function.namespace == "twrc":
            with self.cuda.modes():  # to watch its host code too
                return function.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        tensors = _tensors_in((*args, *kwargs.values()))
        storages = [_storage(x) for x in tensors]
        on_host = [
            x
            for x, at in zip(tensors, storages, strict=True)
            if not getattr(at, "is_on_device", False)
        ]
        if uses_device := len(on_host) < len(tensors):
            self._check(function, args, on_host)
        elif not tensors and "device" in kwargs:
            uses_device = getattr(self.cuda.thread, "makes_on_device", False)
        out = function(*args, **kwargs)
        if function.__name__.startswith("_foreach") and out is None:  # as the CUDA kernels do
            torch.autograd.graph.increment_version(args[0])
        outputs = _tensors_in([out])
        fresh = [x for x in outputs if not any(_storage(x) is given for given in storages)]
        for x in fresh if uses_device else ():
            _placed(x, True)
        if self.cuda.graph is not None and (fresh or not function.is_view):
            self.cuda.graph.append(lambda: _redo(function, args, kwargs, outputs))
        return out

    def _check(self, function, args, on_host):
        name = function.overloadpacket.__name__
        indices = [x for x in args[1] if x is not None] if name in _INDEXING else []
        is_masked = any(x.dtype == torch.bool for x in indices)
        arrays = [x for x in on_host if x.dim() or name in ("cat", "stack")]
        may_mix = name == "copy_" or (indices and is_on_device(args[0]))
        if name in _WAITING or is_masked or (may_mix and arrays):
            self.cuda.wait()
        is_sum = (
            name.rstrip("_") in ("index_add", "scatter_add")
            and args[0].is_floating_point() | args[0].is_complex()
        )
        if is_sum and not torch.are_deterministic_algorithms_enabled():
            self.cuda.unordered[name] += 1
        # Autograd's own formulas make tensors "like" others in C++, where nothing can mark them.
        is_unsure = torch._C._current_graph_task_id() >= 0 or name.startswith(("set_", "_has_"))
        if arrays and not (may_mix or is_unsure):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {function}")


def _redo(function, args, kwargs, outputs):
    if "empty" not in function.__name__:
        again = [x for x in tree_leaves(function(*args, **kwargs)) if isinstance(x, Tensor)]
        for old, new in zip(outputs, again, strict=True):
            old.data.copy_(new)


def _tensor_members(cuda):
    def to(x, *args, **kwargs):
        copies = kwargs.pop("copy", False)
        with torch._C.DisableTorchFunction():
            device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        device = CUDA if any(map(is_on_device, args)) else device
        if device is not None and device.type == "meta":
            return _PLAIN.to(x, *args, **kwargs)
        x = _PLAIN.to(
            x, dtype or x.dtype, copy=copies, memory_format=layout or torch.preserve_format
        )
        return x if device is None else cuda.moved(x, device, non_blocking)

    def numpy(x, *, force=False):
        if is_on_device(x) and not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return _PLAIN.numpy(x.cpu(), force=force)

    def tolist(x):
        return _PLAIN.tolist(x.detach().cpu())

    def pin_memory(x):
        x = x.clone()
        x.is_mock_pinned = True
        return x

    return {
        "pin_memory": pin_memory,
        "device": property(lambda x: CUDA if is_on_device(x) else _PLAIN.device.__get__(x)),
        "is_cuda": property(is_on_device),
        "is_cpu": property(lambda x: x.device.type == "cpu"),
        "to": to,
        "cpu": lambda x: to(x, HOST),
        "cuda": lambda x, *_, **options: to(x, CUDA, **options),
        "numpy": numpy,
        "tolist": tolist,
    }


class _AnyGenerator(type):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _GENERATOR)

    def __call__(cls, device="cpu"):
        return _DeviceGenerator() if torch.device(device).type == "cuda" else _GENERATOR(device)


class _DeviceGenerator(_GENERATOR):
    device = CUDA


def _cuda_members(cuda):
    memory, generator = cuda.processor.memory, _DeviceGenerator()
    properties = SimpleNamespace(multi_processor_count=cuda.multiprocessors, total_memory=memory)
    answers = {
        "is_available": True,
        "is_initialized": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_properties": properties,
        "get_device_capability": (7, 5),
        "get_device_name": "mock",
        "is_bf16_supported": True,
        "mem_get_info": (memory, memory),
        **dict.fromkeys(["memory_reserved", "memory_allocated"], 0),
        **dict.fromkeys(["set_device", "empty_cache", "set_rng_state_all"]),
        "get_rng_state_all": [],
    }
    return {name: lambda *_, x=x, **__: x for name, x in answers.items()} | {
        "default_generators": (generator,),
        "get_rng_state": lambda *_: generator.get_state(),
        "set_rng_state": lambda state, *_: generator.set_state(state),
        "synchronize": lambda *_: cuda.wait(),
        "is_current_stream_capturing": lambda: cuda.graph is not None,
    }


@contextlib.contextmanager
def mock_cuda(processor=None):
    """Within it there is one GPU, for every thread that starts there."""
    cuda, usual_run = MockCuda(processor or QuickDevice()), threading.Thread.run

    def run_thread(thread):
        with cuda.modes():
            usual_run(thread)

    def grouped(*arguments, usual=torch._C._group_tensors_by_device_and_dtype):
        return {(x[0][0][0].device, key[1]): x for key, x in usual(*arguments).items()}

    def backward(*arguments, usual=torch.autograd._engine_run_backward, **options):
        cuda.thread.makes_on_device = is_on_device(arguments[0][0])  # zeros for unused outputs
        with _Factories(cuda):  # which has stepped aside for the call of `backward`
            return usual(*arguments, **options)

    stream = SimpleNamespace(is_capturing=lambda: cuda.graph is not None)  # which optimizers ask
    patches = [
        mock.patch.object(torch.autograd, "_engine_run_backward", backward),
        mock.patch.object(torch._C, "_group_tensors_by_device_and_dtype", grouped),
        mock.patch.multiple(Tensor, **_tensor_members(cuda)),
        mock.patch.multiple(torch.cuda, **_cuda_members(cuda)),
        mock.patch.object(torch.accelerator, "current_stream", lambda *_: stream),
        mock.patch.object(torch, "Generator", _AnyGenerator("Generator", (), {})),
        mock.patch.object(torch._C, "_cuda_clearCublasWorkspaces", lambda: None, create=True),
        mock.patch.object(threading.Thread, "run", run_thread),
        mock.patch.object(launcher, "processor_of", lambda _: cuda),
        mock.patch.object(launcher, "_scratch_bytes", {}),
        mock.patch("twrc_torch.receive.loop._ready_for_capture", set()),
        mock.patch.multiple(guard, _faults={}, _given_up=set()),
        mock.patch.object(backends, "_warn_once", functools.cache(backends.warn)),
        mock.patch.object(backends, "_fault_of", backends._fault_of.__wrapped__),
    ]
    with contextlib.ExitStack() as stack:
        for context in (*patches, cuda.modes()):
            stack.enter_context(context)
        yield cuda
