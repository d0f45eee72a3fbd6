"""The host code of the GPU path, on meta tensors: where a sync or a CPU tensor would show."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from twrc_torch.link.batching import batch_sizes
from twrc_torch.link.description import Description, Runtime
from twrc_torch.link.options import Scenario


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.devices = Counter(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        self.calls[str(function)] += 1
        self.devices |= {
            x.device.type for x in tree_leaves((args, out)) if torch.is_tensor(x) and x.dim()
        }
        return out


def recorded(monkeypatch, **options):
    monkeypatch.setattr(Runtime, "torch_device", torch.device("meta"))
    request = Description(Scenario(early_stop=False, **options), Runtime(backend="gpu"))
    with request.link() as link, Recorder() as recorder:
        assert link.bit_errors(13, range(2)).shape == (2, options["iterations"])
    return recorder


@pytest.mark.parametrize("decoder", ["xor", "joint"])
def test_operations_do_not_depend_on_k(monkeypatch, decoder):
    short, long = (recorded(monkeypatch, k=k, iterations=2, decoder=decoder) for k in (48, 5112))
    assert short.calls == long.calls and long.calls["twrc.receive.default"] == 1


@pytest.mark.parametrize(
    "options",
    [
        {"csi": "amplitude", "channel": "block"},
        {"csi": "full", "order": 8, "decoder": "joint"},
        {"channel": "rician", "n": 500},
        {"demapper": "oracle", "frequency_offset": "0.1,0.2", "burst_probability": 0.1},
        {"demapper": "offset-m4", "offset_spread": 0.1, "timing_offset": 0.1},
        {"demapper": "amplitude-m4", "csi": "amplitude", "gain_error": 0.1},
    ],
)
def test_the_whole_chain_stays_on_the_device(monkeypatch, options):
    assert recorded(monkeypatch, k=40, iterations=2, **options).devices == {"meta"}


def test_batches_follow_the_free_memory(monkeypatch):
    link, sizes = Description(Scenario(), Runtime()).bare_link(), []
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2**20)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 2**20)
    for free in (2**30, 2**33):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free, free))
        sizes.append(batch_sizes(link, "gpu", torch.device("cuda"))[1])
    assert sizes[1] == 8 * sizes[0]
