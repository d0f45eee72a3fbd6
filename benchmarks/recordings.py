"""What decoding a file costs.

`loss`, `blind` and `collisions` measure decibels, `noise` counts false packets, and `speed` and
`busy` need an idle machine.
"""

import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from radio import Collision, Radio, Sender, cpfsk
from timing import Job, compare, in_turns, sweep

from twrc_torch import ber_sweep, decode_file, generate_file

# 44.1 kS/s at 1200 baud, with the DC 10 dB below all else.
REAL = {"k": 1229, "size": 36.75, "ppm": 50, "dc": 0.3, "start": 4321.4, "carrier": 0.63}
REAL |= {"preamble": 128, "gap": 30.3}
MODELS = {"offset-m4": {"frequency_offset": "0.25,-0.25"}, "burst-m4": {"burst_probability": 0.1}}


def for_one_in_ten(fer: Callable[[float], float], guess: float, step: float = 0.25) -> float:
    """The Eb/N0, from the two points that bracket it."""
    points = [(guess, fer(guess))]
    step = step if points[0][1] > 0.1 else -step
    while len(points) < 2 or (points[-1][1] > 0.1) == (points[0][1] > 0.1):
        points.append((points[-1][0] + step, fer(points[-1][0] + step)))
    ebn0, rates = np.array(sorted(points[-2:], key=lambda point: point[1])).T
    return float(np.interp(np.log(0.1), np.log(rates.clip(1e-4)), ebn0))


def simulated(guess: float, frames: int, **options: object) -> float:
    def fer(ebn0: float) -> float:
        results = ber_sweep(ebn0=ebn0, max_frames=frames, min_frame_errors=frames, **options)
        return results.curve()[0][1].fer.value

    return for_one_in_ten(fer, guess)


def recorded(guess: float, frames: int, radio: dict, **options: object) -> float:
    def fer(ebn0: float) -> float:
        source = Radio(frames=frames, ebn0=ebn0, seed=round(100 * ebn0), **REAL | radio)
        with tempfile.TemporaryDirectory() as folder:
            path, out = source.save(Path(folder, "x.cu8")), Path(folder, "x.npz")
            decode_file(path, out=out, **source.options, **options)
            right = set(map(bytes, np.load(out)["bits"])) & set(map(bytes, source.xor.astype("u1")))
        return 1 - len(right) / frames

    return for_one_in_ten(fer, guess)


def with_estimated_levels(guess: float, frames: int, demapper: str, **channel: object) -> float:
    """On the frames of `simulated`, with all but y and the bits taken away."""

    def fer(ebn0: float) -> float:
        with tempfile.TemporaryDirectory() as folder:
            path = generate_file(out=Path(folder, "x.npz"), frames=frames, ebn0=ebn0, **channel)
            np.savez(path, **{name: np.load(path)[name] for name in ("y", "xor_bits", "k")})
            report = decode_file(path, out=Path(folder, "out.npz"), demapper=demapper)
        return report.frame_errors / frames

    return for_one_in_ten(fer, guess)


def show(what: str, ideal: float, ours: float) -> None:
    print(f"{what:<52}{ideal:6.2f} {ours:6.2f} dB, loss {ours - ideal:5.2f}", flush=True)


def loss(frames: int = 1000) -> None:
    print("Eb/N0 for FER 0.1: with everything known, and from the file")
    ideal = simulated(13.25, 20 * frames)
    show("8-bit IQ", ideal, recorded(13.3, frames, {}))
    show("8-bit IQ, tones 1.5 symbol rates apart", ideal, recorded(13.8, frames, {"spacing": 1.5}))
    for size, guess in ((16.37, 13.6), (7.35, 14.2)):
        show(f"8-bit IQ, {size} samples a symbol", ideal, recorded(guess, frames, {"size": size}))
    for model, channel in MODELS.items():
        known = simulated(14.75, frames, demapper=model, **channel)
        show(model, known, with_estimated_levels(14.75, frames, model, **channel))


def blind(frames: int = 1000) -> None:
    slow = {"channel": "clarke", "doppler": 0.02}
    print(f"at Doppler 0.02, no CSI needs {simulated(13.5, 20 * frames, **slow):.2f} dB at best")
    for signature, decoder, guess in ((False, "xor", 9.75), (True, "joint", 6.75)):
        receiver = {"csi": "blind", "decoder": decoder}
        known = simulated(guess, 2 * frames, signature=signature, **slow, **receiver)
        for offsets in ((0, 0), (0.04, -0.04)):
            radio = {"doppler": 0.02, "signature": signature, "offsets": offsets}
            ours = recorded(guess, frames // 2, radio, **receiver)
            show(f"8-bit IQ, signature {signature}, offsets {offsets}", known, ours)


def colliding(frames: int, ebn0: float, apart: float, seed: int, **how: object) -> Collision:
    """Pairs of packets that start within `apart` symbols, from crystals that are ±25 ppm off."""
    random, modulator = np.random.default_rng(seed), how.pop("modulator", cpfsk)
    starts = apart + (1200 + apart) * np.arange(frames) + apart * random.random((2, frames))
    senders = zip(starts, random.uniform(-1, 1, 2), (25, -25), strict=True)
    both = tuple(Sender(x, ebn0, offset, ppm, 0.02, modulator) for x, offset, ppm in senders)
    return Collision(
        both, **{"k": 1229, "preamble": 128, "size": 36.75, "dc": 0.3, "seed": seed} | how
    )


def collisions(recordings: int = 20, frames: int = 25) -> None:
    """Each recording has carriers of its own. A frame counts only if both messages are right."""

    def fer(ebn0: float, options: dict, **how: object) -> float:
        right = 0
        for number in range(recordings):
            air = colliding(frames, ebn0, 40, 1000 * round(100 * ebn0) + number, **how)
            with tempfile.TemporaryDirectory() as folder:
                path, out = air.save(Path(folder, "x.cu8")), Path(folder, "x.npz")
                decode_file(path, out=out, **air.options, **options)
                found = set(map(bytes, np.load(out)["messages"]))
            right += len(found & set(map(bytes, np.stack(air.messages, 1))))
        return 1 - right / (recordings * frames)

    gfsk = {"modulator": functools.partial(cpfsk, bt=0.5)}
    for name, guess, options, how in (
        ("FSK", 6.5, {}, {}),
        ("GFSK", 8, {}, gfsk),
        ("GFSK, with gfsk-m4", 7, {"demapper": "gfsk-m4"}, gfsk),
    ):
        needed = for_one_in_ten(functools.partial(fer, options=options, **how), guess)
        print(f"collisions of {name}: FER 0.1 at {needed:.2f} dB", flush=True)


def noise(seconds: int = 3600) -> None:
    """Through a pipe, at 9600 baud."""
    air, random = colliding(1, 0, 0, 0, size=25), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, decoding(air, "-", folder) as process:
        for _ in range(int(seconds)):
            process.stdin.write(random.normal(128, 20, 2 * 25 * 9600).clip(0, 255).astype("u1"))


def busy() -> None:
    """The two terminals each send 85% of the time, at 10 dB."""
    air = colliding(50, 10, 150, 0, size=250, carrier=10.4)
    with tempfile.TemporaryDirectory() as folder:
        piece = air.save(path := Path(folder, "x.cu8")).read_bytes()
        for copies, source in ((4, path), (40, path), (4, "-"), (40, "-")):
            with path.open("wb") as file:
                file.writelines([piece] * copies)
            with path.open("rb") as file:
                decoding(air, source, folder, file).wait()


def decoding(air: Collision, source: object, folder: str, stdin: object = subprocess.PIPE):
    """Starts a process of its own, so that the peak memory is the decoder's."""
    options = air.options | {"out": f"{folder}/out.npz", "datatype": "cu8"}
    command = [sys.executable, __file__, "timed", str(source), json.dumps(options)]
    return subprocess.Popen(command, stdin=stdin)


def timed(source: str, options: str) -> None:
    began, given = time.perf_counter(), json.loads(options)
    try:
        decoded = np.load(decode_file(source, overwrite=True, threads=2, **given).out)
    except ValueError as error:
        sys.exit(f"{error}; that took {time.perf_counter() - began:.0f} s")
    seconds = decoded["start"][-1] / given["samples_per_symbol"] / 9600
    print(
        f"{'a pipe' if source == '-' else 'a file'} of {seconds:.0f} s at 9600 baud: "
        f"{decoded['crc_ok'].sum()} of {decoded['heard'].sum()} packets, "
        f"{seconds / (time.perf_counter() - began):.1f} times real time (target ≥ 5), {peak()}"
    )


def peak() -> str:
    line = next(x for x in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in x)
    return f"{int(line.split()[1]) / 1024:.0f} MB"


def speed() -> None:
    with tempfile.TemporaryDirectory() as folder:
        frames, out = 8192, {"out": Path(folder, "out.npz"), "overwrite": True}
        path = generate_file(out=Path(folder, "x.npz"), frames=frames, ebn0=14)
        np.savez(path, **{name: np.load(path)[name] for name in ("y", "xor_bits", "k")})
        job = Job(lambda: decode_file(path, threads=1, **out), frames)
        times = in_turns(job, sweep(frames, ebn0=14))
        compare("matched-filter outputs with no N0 / a sweep", *times, "≤ 5")

        source = Radio(frames=8, ebn0=15, **REAL | {"size": 2000.0, "carrier": 83.3})
        piece = source.save(Path(folder, "piece.cu8")).read_bytes()
        for copies in (4, 40):
            with Path(folder, "x.cu8").open("wb") as file:
                file.writelines([piece] * copies)
            subprocess.run([sys.executable, __file__, "wideband", file.name], check=True)


def wideband(path: str) -> None:
    """In a process of its own, so that the peak memory is the decoder's."""
    rates = {"sample_rate": 2.4e6, "symbol_rate": 1200, "carrier_hz": 100e3}
    began = time.perf_counter()
    report = decode_file(
        path, k=1229, order=4, preamble=128, out=f"{path}.npz", overwrite=True, threads=2, **rates
    )
    samples, seconds = Path(path).stat().st_size / 2e6, time.perf_counter() - began
    print(
        f"2.4 MS/s at 1200 baud: {report.frames - len(report.unconverged)} frames in "
        f"{samples:.0f} MS at {samples / seconds:.0f} MS/s (target ≥ 20), {peak()}"
    )


if __name__ == "__main__":
    parts = loss, blind, collisions, noise, speed, busy, wideband, timed
    {part.__name__: part for part in parts}[sys.argv[1]](*sys.argv[2:])
