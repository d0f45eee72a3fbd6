"""Independent references and helpers shared by the tests."""

import importlib.util
import itertools
import os
import socket
import sys
from pathlib import Path

import pytest
import torch

from twrc_torch import IterationWeights, Transmitter, TwoSourceChannel

ROOT = Path(__file__).resolve().parent.parent
OPTIONAL = ("hdf5storage", "pandas", "sigmf", "sionna", "soundfile")


def optional(name):
    """The module or, if it is not installed, a stand-in that skips any test that uses it."""
    assert name in OPTIONAL

    class Missing:
        def __getattr__(self, attribute):
            if attribute.startswith(("_", "pytest")):  # as collection asks of every global
                raise AttributeError(attribute)
            pytest.skip(f"needs {name}")

    return importlib.import_module(name) if importlib.util.find_spec(name) else Missing()


def reference_file(name):
    path = ROOT.parent / "shared" / "reference" / name
    if not path.exists():
        pytest.skip(f"the reference data ../shared/reference/{name} is absent")
    return path


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=seeded(seed), dtype=dtype)


def shift_register(message):
    """The constituent encoder, bit by bit: terminated (inputs, parities)."""
    cells, inputs, parities = [0, 0, 0], [], []
    for step in range(len(message) + 3):
        feedback = cells[1] ^ cells[2]
        inputs.append(message[step] if step < len(message) else feedback)
        fed = inputs[-1] ^ feedback
        parities.append(fed ^ cells[0] ^ cells[2])
        cells = [fed, *cells[:2]]
    return inputs, parities


def all_codewords(k):
    """[2^k, 2, k+3]: inputs and parities of every message."""
    return torch.tensor([shift_register(m) for m in itertools.product((0, 1), repeat=k)])


def marginals(scores, labels, values, reduce=torch.logsumexp):
    """log P(label = v) / P(label = 0), [positions, values - 1], by enumeration."""
    totals = torch.stack(
        [reduce(scores[:, None].where(labels == v, -torch.inf), 0) for v in range(values)], dim=-1
    )
    return totals[:, 1:] - totals[:, :1]


def received(order=4, k=40, n=80, ebn0=13.0, frames=20, seed=0, **channel):
    """(transmitter, y, n0, gains, XOR of the messages)."""
    transmitter = Transmitter(order, k, n)
    bits = torch.randint(2, (2, frames, k), generator=seeded(seed))
    n0 = transmitter.noise_density(ebn0)
    y, gains = TwoSourceChannel(order, **channel)(*transmitter(bits), n0, seed)
    return transmitter, y, n0, gains, bits[0] ^ bits[1]


def uneven_weights(iterations, around=0.9):
    weights = IterationWeights(iterations)
    for seed, (name, weight) in enumerate(weights.named_parameters()):
        centre = 0.1 if name == "damping" else around
        weight.detach().copy_(centre + 0.12 * randn(*weight.shape, seed=seed))
    return weights


def assert_llrs_match(kernel, exact, tolerance=1e-3):
    """Close wherever the exact LLR is under 15 in size, and of the right sign beyond."""
    small = exact.abs() < 15
    assert small.any()
    assert (kernel.double() - exact)[small].abs().max() < tolerance
    assert (kernel.double() * exact.sign())[~small].gt(14).all()


def up_to_a_constant(table):
    return table - table.amax((-2, -1), keepdim=True)


def gradient_error(function, *inputs):
    """Relative error of float32 kernel gradients against float64 autograd of the torch path.

    `function(reference, *inputs)` is projected on a random direction.
    """
    gradients = []
    for reference in (False, True):
        wide = [x.to(torch.complex128 if x.is_complex() else torch.float64) for x in inputs]
        leaves = [x.detach().requires_grad_() for x in (wide if reference else inputs)]
        out = function(reference, *leaves)
        parts = torch.autograd.grad(
            (out * randn(*out.shape, seed=9)).sum(), leaves, materialize_grads=True
        )
        gradients.append(torch.cat([part.flatten() for part in parts]))
    return (gradients[0] - gradients[1]).norm() / gradients[1].norm()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def loopback():
    """An environment in which torch.distributed stays on this machine."""
    interface = "lo" if sys.platform == "linux" else "lo0"
    return os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "GLOO_SOCKET_IFNAME": interface,
    }


def as_flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def logged(folder):
    """A TensorBoard log: for each tag its (step, value) pairs; a picture's value is its bytes."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    log = EventAccumulator(str(folder), size_guidance={"images": 0, "tensors": 0}).Reload()
    readers = {
        "scalars": (log.Scalars, lambda event: event.value),
        "images": (log.Images, lambda event: event.encoded_image_string),
        "tensors": (log.Tensors, lambda event: event.tensor_proto.string_val[0].decode()),
        "histograms": (log.Histograms, lambda event: event.histogram_value),
    }
    return {
        tag: [(event.step, value_of(event)) for event in events_of(tag)]
        for kind, (events_of, value_of) in readers.items()
        for tag in log.Tags()[kind]
    }
