"""An NVIDIA GPU, through the driver. Kernels run in torch's context, on its current stream."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from cuda.bindings import driver

from twrc_torch.kernels.gpu import compiler

_MAX_COMPILERS = 8


class CudaDevice:
    def __init__(self, device: torch.device) -> None:
        properties = torch.cuda.get_device_properties(device)
        self.device, self.memory = device, properties.total_memory
        architecture = f"sm_{properties.major}{properties.minor}"
        self.multiprocessors = properties.multi_processor_count

        kernels = compiler.programs()
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_COMPILERS)) as pool:
            cubins = list(pool.map(lambda kernel: compiler.cubin(kernel, architecture), kernels))
        _call("cuInit", 0)
        self._context = _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", device.index))
        with self._current():
            modules = [_call("cuModuleLoadData", cubin) for cubin in cubins]
            self._functions = {
                kernel: _call("cuModuleGetFunction", module, f"twrc_{kernel}".encode())
                for kernel, module in zip(kernels, modules, strict=True)
            }

    def resident_blocks(self, kernel: str, threads: int) -> int:
        """How many blocks the whole device runs at once."""
        with self._current():
            function = self._functions[kernel]
            each = _call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, threads, 0)
        return self.multiprocessors * each

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        """Does not wait. The driver copies the parameter before it returns."""
        value = ctypes.create_string_buffer(parameter, len(parameter))
        addresses = (ctypes.c_void_p * 1)(ctypes.addressof(value))
        stream = driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
        grid, block, shared_bytes, no_extras = (blocks, 1, 1), (threads, 1, 1), 0, 0
        with self._current():
            _call(
                "cuLaunchKernel",
                self._functions[kernel],
                *grid,
                *block,
                shared_bytes,
                stream,
                ctypes.addressof(addresses),
                no_extras,
            )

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
