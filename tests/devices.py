"""Runs the tests on a GPU if there is one, or with `--on mock` on the mock device.

Commands and experiments then pick that GPU, as they would for a user. In the tests of `ON_DEVICE`
it is also torch's default device, so that their own tensors and modules are made there. Those tests
may then go to and from NumPy and draw from the CPU's generators as before; the package may not.
"""

import contextlib
import os
import sys
from unittest import mock

import pytest
import torch
from mock_cuda import CUDA, mock_cuda
from support import ROOT
from torch.overrides import TorchFunctionMode

from twrc_torch.kernels.gpu import guard

ON_DEVICE = ["kernels", "coding", "demodulation", "receivers", "channels", "modulation"]
ON_DEVICE += ["constellations", "signature", "learning", "training", "own_parts"]
ON_DEVICE += ["test_differentiable.py", "test_randomness.py", "gpu/test_teams.py", "unaligned"]
_LIBRARIES = ("torch", "numpy", "scipy", "mock_cuda", "devices")


def pytest_addoption(parser):
    choices = ("auto", "cpu", "cuda", "mock")
    parser.addoption("--on", choices=choices, default="auto", help="the default device")
    parser.addoption("--tracebacks-at-once", action="store_true", help="for a run that may be cut")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and item.config.option.tracebacks_at_once:
        item.config.get_terminal_writer().line(f"\n{report.longreprtext}")
    return report


def pytest_configure(config):
    if config.option.on == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if config.option.on == "auto":
        config.option.on = "cuda" if torch.cuda.is_available() else "cpu"
    if config.option.on == "mock":
        config.add_cleanup((stack := contextlib.ExitStack()).close)
        config.mock_device = stack.enter_context(mock_cuda())
        guard._try = lambda *_: None  # it runs the CPU's kernels, which have tests of their own


def pytest_report_header(config):
    return f"default device: {config.option.on}"


def pytest_runtest_setup(item):
    if item.config.option.on != "cpu" and item.get_closest_marker("cpu"):
        pytest.skip("is about the CPU; `--on cpu` runs it")
    if item.config.option.on == "mock" and item.get_closest_marker("traced"):
        pytest.skip("torch cannot trace or transform the mock's tensors")


class _SameNumbers(TorchFunctionMode):
    """What a test draws from a generator of the CPU is drawn there, so it is the same anywhere."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        generator = kwargs.get("generator")
        if generator is None or generator.device.type != "cpu" or _is_called_by_package():
            return function(*args, **kwargs)
        if isinstance(filled := kwargs.pop("tensor", args and args[0]), torch.Tensor):
            filled.data.copy_(function(filled.detach().cpu(), *args[1:], **kwargs))
            return filled
        return function(*args, **kwargs | {"device": "cpu"}).to(kwargs.get("device") or CUDA)


def _is_called_by_package():
    frame = sys._getframe(2)
    while frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("twrc_torch")


def _numpy_bridges():
    to_numpy, from_numpy = torch.Tensor.numpy, torch.from_numpy

    def down(x, **options):
        return to_numpy(x if _is_called_by_package() else x.cpu(), **options)

    def up(array):
        return from_numpy(array) if _is_called_by_package() else from_numpy(array).to(CUDA)

    return mock.patch.object(torch.Tensor, "numpy", down), mock.patch.object(
        torch, "from_numpy", up
    )


@contextlib.contextmanager
def _default_device(node):
    is_moved = any(node.path.is_relative_to(ROOT / "tests" / name) for name in ON_DEVICE)
    with contextlib.ExitStack() as stack:
        if is_moved and node.config.option.on != "cpu":
            for context in (CUDA, _SameNumbers(), *_numpy_bridges()):
                stack.enter_context(context)
        yield


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    with _default_device(collector):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with _default_device(item):
        return (yield)
