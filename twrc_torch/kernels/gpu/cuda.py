"""An NVIDIA GPU, through the driver. Kernels run in torch's context, on its current stream."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import Any

import torch
from cuda.bindings import driver

from twrc_torch.kernels.gpu import compiler

_WATCHDOG = driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT


class CudaDevice:
    """A `launcher.Processor`."""

    def __init__(self, device: torch.device) -> None:
        properties = torch.cuda.get_device_properties(device)
        self.device, self.memory = device, properties.total_memory
        self.architecture = compiler.architecture_for(properties.major, properties.minor)
        self.multiprocessors = properties.multi_processor_count
        _call("cuInit", 0)
        handle = _call("cuDeviceGet", device.index)
        self.has_watchdog = bool(_call("cuDeviceGetAttribute", _WATCHDOG, handle))
        self._context = _call("cuDevicePrimaryCtxRetain", handle)
        self._functions: dict[str, Any] = {}

    def load(self, kernel: str) -> None:
        if kernel not in self._functions:
            cubin, name = compiler.cubin(kernel, self.architecture), f"twrc_{kernel}".encode()
            with self._current():
                module = _call("cuModuleLoadData", cubin)
                self._functions[kernel] = _call("cuModuleGetFunction", module, name)

    def resident_blocks(self, kernel: str, threads: int) -> int:
        with self._current():
            function = self._functions[kernel]
            each = _call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, threads, 0)
        return self.multiprocessors * each

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        """The driver copies the parameter before it returns."""
        value = ctypes.create_string_buffer(parameter, len(parameter))
        addresses = (ctypes.c_void_p * 1)(ctypes.addressof(value))
        stream = driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
        function, arguments = self._functions[kernel], ctypes.addressof(addresses)
        grid, block, no_shared, no_extra = (blocks, 1, 1), (threads, 1, 1), 0, 0
        with self._current():
            _call("cuLaunchKernel", function, *grid, *block, no_shared, stream, arguments, no_extra)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """A thread, such as autograd's, may have no context or that of another GPU."""
        _call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            driver.cuCtxPopCurrent()


def _call(name: str, *arguments: Any) -> Any:
    status, *results = getattr(driver, name)(*arguments)
    if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        raise torch.OutOfMemoryError(f"{name} ran out of GPU memory")
    if status != driver.CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"{name} failed with {status.name}")
    return results[0] if results else None
