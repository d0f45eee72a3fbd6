"""Sweeps on the GPU's own source and host code, which run on the host."""

import json

import pytest
import torch
from launches import counted, counted_batch, training_launches

import twrc_torch as twrc
from twrc_torch.kernels.gpu.emulator import EmulatedDevice
from twrc_torch.link.chain import Link

pytestmark = pytest.mark.cpu
SHORT = {"k": 40, "iterations": 3, "device": "cpu"}


def final(results):
    return results.curve()[0][1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"csi": "amplitude", "decoder": "joint", "ebn0": 9},
        {"terminals": 1, "order": 8, "channel": "rician", "ebn0": 6},
        {"demapper": "offset-m4", "offset_spread": 0.1},
        {"csi": "full", "order": 16, "n": 200, "ebn0": 5, "feedback": False},
    ],
)
def test_a_ragged_sweep_gives_the_counts_of_the_cpu(emulated, options):
    options = SHORT | {"ebn0": 14, "max_frames": 333, "min_frame_errors": 999} | options
    results = twrc.ber_sweep(**options, backend="gpu")
    assert results.path.startswith("gpu (emulated") and final(results).frame_errors
    assert results.points == twrc.ber_sweep(**options).points


def test_the_other_experiments_run_there_too(emulated):
    def measured(backend):
        options = SHORT | {"backend": backend}
        exchange = twrc.exchange_sweep(**options, ebn0=14, max_frames=70)
        rates = twrc.information_rates(esn0=10, symbols=2000, backend=backend, device="cpu")
        return exchange.points, rates.rows()

    gpu, cpu = measured("gpu"), measured("cpu")
    assert gpu[0] == cpu[0] and gpu[1] == [pytest.approx(row, abs=1e-5) for row in cpu[1]]


def test_the_first_round_fills_the_device_and_the_counts_stay(emulated, monkeypatch):
    batches, errors = [], Link.bit_errors
    monkeypatch.setattr(Link, "bit_errors", lambda *a: batches.append(len(a[2])) or errors(*a))
    monkeypatch.setattr(EmulatedDevice, "multiprocessors", 48)
    options = SHORT | {"ebn0": 10, "min_frame_errors": 5}
    results = twrc.ber_sweep(**options, backend="gpu")
    assert batches == [192] and final(results).frames == 64
    assert results.points == twrc.ber_sweep(**options).points


def test_a_batch_takes_twelve_launches_and_one_wait(emulated, monkeypatch):
    monkeypatch.setenv("TWRC_GPU_TEAMS", "0")
    tally = counted_batch(200)
    assert tally.launches.total() <= 12 and tally.waits == 1
    assert 0.5e6 < tally.bytes.total() / 200 <= 1.5e6


def test_a_whole_sweep_adds_no_wait(emulated):
    def waits(points):
        with counted() as tally:
            twrc.ber_sweep(**SHORT, ebn0=points, max_frames=200, backend="gpu")
        return tally.waits

    waits("1")
    assert waits("1,2,3") - waits("1") == 2


@pytest.mark.parametrize("decoder", ["xor", "joint"])
@pytest.mark.parametrize(("order", "weighted"), [(4, False), (8, True)])
def test_training_takes_few_launches_however_many_iterations(emulated, decoder, order, weighted):
    few, many = (training_launches(x, order, weighted, decoder=decoder) for x in (2, 10))
    assert 2 <= few == many <= 20


def test_training_follows_the_cpu(emulated, in_empty_folder):
    def trained(backend):
        weights = twrc.IterationWeights(3)
        receiver = twrc.RelayReceiver(
            transmitter, iterations=3, weights=weights, max_log=True, backend=backend
        )
        options = {"steps": 3, "batch": 5, "validate_frames": 8, "ebn0_range": "12,14"}
        twrc.train(transmitter=transmitter, receiver=receiver, device="cpu", out=backend, **options)
        return weights.table()

    transmitter = twrc.Transmitter(4, 40)
    gpu = trained("gpu")
    assert not torch.equal(gpu, twrc.IterationWeights(3).table())
    torch.testing.assert_close(gpu, trained("cpu"), atol=1e-5, rtol=0)


def test_the_name_triton_still_works_and_its_runs_resume(monkeypatch, tmp_path):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    options = SHORT | {"ebn0": 14, "out": tmp_path, "min_frame_errors": 999}
    twrc.ber_sweep(**options, backend="triton", max_frames=20)
    assert json.loads((tmp_path / "config.json").read_text())["identity"]["path"] == "triton"
    assert final(twrc.ber_sweep(**options, backend="gpu", max_frames=30)).frames == 30


def test_without_the_emulator_it_needs_a_gpu():
    with pytest.raises(ValueError, match="needs float32 tensors on cuda"):
        twrc.functional.turbo_decode(torch.zeros(132), 1, "gpu")


@pytest.mark.slow
def test_frame_errors_in_the_waterfall_match_the_cpu(emulated):
    options = {"ebn0": 13.5, "max_frames": 100_000, "min_frame_errors": 10**6, "device": "cpu"}
    gpu, cpu = (final(twrc.ber_sweep(**options, backend=b)).frame_errors for b in ("gpu", "cpu"))
    print(f"frame errors: {gpu} emulated, {cpu} on the CPU")
    assert cpu > 1000 and gpu == pytest.approx(cpu, rel=0.005)
