import re

import pytest

from twrc_torch.kernels.gpu import compiler

pytest.importorskip("cuda.bindings")
ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
QUICK_TURBO = "turbo_step_backward_pairs_log_map"


def cases():
    """The quick tests take the architectures in turn, and the slow ones do the rest.

    A turbo kernel takes up to a minute, so one of them stands for the others.
    """
    for number, kernel in enumerate(compiler.programs()):
        for place, architecture in enumerate(ARCHITECTURES):
            light = kernel == QUICK_TURBO or not re.search("(log_map|max_log)", kernel)
            quick = light and (number + number // 4) % 4 == place
            yield pytest.param(kernel, architecture, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("kernel", "architecture"), list(cases()))
def test_it_compiles_and_only_64_states_may_spill(kernel, architecture):
    cubin, log = compiler.compile_kernel(kernel, architecture)
    assert cubin.startswith(b"\x7fELF") and f"twrc_{kernel}".encode() in cubin
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills and "warning" not in log
    assert "pairs" in kernel or set(spills) == {"0"}


def test_the_cache_is_used_checked_and_optional(tmp_path, monkeypatch):
    compiled, compile_kernel = [], compiler.compile_kernel
    monkeypatch.setattr(
        compiler, "compile_kernel", lambda *a: compiled.append(a) or compile_kernel(*a)
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cubin = compiler.cubin("tally", "sm_80")
    assert compiler.cubin("tally", "sm_80") == cubin and len(compiled) == 1

    (stored,) = compiler.cache_folder().iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert compiler.cubin("tally", "sm_80") == cubin and len(compiled) == 2
    assert compiler.cubin("tally", "sm_90") != cubin

    edited = compiler._headers() | {b"bytes.hpp": compiler._headers()[b"bytes.hpp"] + b"\n"}
    monkeypatch.setattr(compiler, "_headers", lambda: edited)
    compiler.cubin("tally", "sm_80")
    assert len(compiled) == 4

    monkeypatch.setenv("XDG_CACHE_HOME", str(stored))  # a file, in which no folder can be made
    assert compiler.cubin("tally", "sm_80").startswith(b"\x7fELF")


def test_a_failure_names_its_cause():
    with pytest.raises(RuntimeError, match="cannot compile tally for sm_11: .*arch"):
        compiler.compile_kernel("tally", "sm_11")
