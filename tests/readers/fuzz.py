"""Damages good files at random. Each of our readers must give a result or one clear error.

The quick tests try a few hundred files for each reader. For more, run for example
`python tests/readers/fuzz.py matrices 5`, where 5 is the minutes.
"""

import contextlib
import faulthandler
import gzip
import io
import itertools
import json
import random
import re
import shutil
import sys
import tarfile
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import matrix_writers
import numpy as np
from support import optional

import twrc_torch as twrc
from twrc_torch.cli.commands import COMMANDS, parse
from twrc_torch.experiments.results_csv import results_in
from twrc_torch.storage.run_folder import write_csv
from twrc_torch.storage.samples import wav_recording
from twrc_torch.storage.sigmf_files import sigmf_recordings

soundfile = optional("soundfile")

WORDS = [b"0", b"1", b"-1", b"2", b"7", b"99999", b"1e400", b"nan", b"0.5", b"10.000", b"", b"1,5"]
WORDS += [
    b"9" * 30,
    b"\xff",
    b"\0",
    b"[",
    b"]",
    b"{",
    b"*a",
    b"&a",
    b"? ",
    b'"',
    b"\n",
    b":",
    b"!!",
]
WORDS += ["٣".encode(), "²".encode(), b"null", b"[[1]]", b"{a: 1}", b"1:2:0", b"- ", b"\r"]
VALUES = [None, True, -1, 0, 0.5, 2**63, 1e308, float("nan"), "", "x", "../y", [], [[]], {}, [{}]]


def damaged(data, draw):
    for _ in range(draw.choice((1, 1, 2, 4))):
        data = draw.choice(_DAMAGES)(data, draw) if data else data
    return data


def _place(data, draw):
    """Headers matter most."""
    return draw.randrange(min(len(data), draw.choice((64, 400, len(data)))))


def _other_byte(data, draw):
    at = _place(data, draw)
    return data[:at] + bytes([draw.choice((0, 1, 127, 255, draw.randrange(256)))]) + data[at + 1 :]


def _other_length(data, draw):
    at, value = _place(data, draw) // 4 * 4, draw.choice((0, 1, 9, 2**16, 2**31 - 1, 2**32 - 1))
    return data[:at] + value.to_bytes(4, "little") + data[at + 4 :]


def _cut(data, draw):
    at = _place(data, draw)
    return data[:at] + data[at + draw.choice((1, 7, len(data))) :]


def _other_word(data, draw):
    word = draw.choice([*re.finditer(rb"[\w.]+|^", data)])
    return data[: word.start()] + draw.choice(WORDS) + data[word.end() :]


def _other_lines(data, draw):
    lines = data.split(b"\n")
    lines[draw.randrange(len(lines))] = draw.choice([b"", *lines])
    return b"\n".join(lines)


_DAMAGES = (_other_byte, _other_length, _cut, _other_word, _other_word, _other_lines)


def with_other_value(content, draw):
    """Valid JSON, with one value of another kind."""
    if not isinstance(content, dict | list) or not content or draw.random() < 0.1:
        return draw.choice(VALUES)
    changed = content.copy()
    key = draw.choice(list(content) if isinstance(content, dict) else range(len(content)))
    changed[key] = with_other_value(content[key], draw)
    return changed


def _matrices(folder):
    for name, write in matrix_writers.WRITERS.items():
        write(folder / name, matrix_writers.LIFTED)
    (folder / "h.qc").write_text(matrix_writers.QUASI_CYCLIC + "\n1 1 1 1 1 0\n")

    def read(path):
        code = twrc.LDPCCode.from_file(path)
        assert 1 <= code.k < code.length

    return read


def _tables(folder):
    options = {"k": 40, "ebn0": "11,14", "iterations": 2, "max_frames": 64}
    write_csv(folder / "ber.csv", twrc.ber_sweep(**options).rows())
    write_csv(folder / "exchange.csv", twrc.exchange_sweep(**options).rows())

    def read(path):
        for row in results_in(path)[0].rows():
            assert 0 <= row["ber_low"] <= row["ber"] <= row["ber_high"] <= 1
            assert 0 <= row["fer_low"] <= row["fer"] <= row["fer_high"] <= 1

    return read


def _configurations(folder):
    (folder / "a.yaml").write_text(
        "order: 8\nk: 40\nebn0: [10:14:1, 15]\nmax-frames: 1e6\nfeedback: no\nenergy: &a [1, 2]\n"
        "frequency_offset: *a\ndegrees: {2: 0.5, 3: 0.5}\nvary:\n  csi: [none, full]\n"
        "puncture: 0:7,9\npuncture_mask: [1, 0, 1]\nmessage_positions: last\nout: 'a b'  # c\n"
    )
    return lambda path: parse(COMMANDS["ber"], ["--config", str(path)])


def _read_all(recording):
    assert recording.length >= 0
    for start in (0, max(recording.length - 300, 0)):
        assert np.isfinite(recording.read(start, 300)).all()


def _sounds(folder):
    samples = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    kinds = [("WAV", "PCM_16"), ("WAV", "FLOAT"), ("WAVEX", "PCM_24"), ("RF64", "PCM_U8")]
    for number, (kind, subtype) in enumerate(kinds):
        sound = samples[:, : 1 + number % 2]
        soundfile.write(folder / f"{number}.wav", sound, 8000, subtype, format=kind)

    def read(path):
        with contextlib.ExitStack() as stack:
            _read_all(wav_recording(path, stack))

    return read


def _sigmf(folder):
    captures = [{"core:sample_start": 0, "core:frequency": 1e6, "core:header_bytes": 4}]
    captures += [{"core:sample_start": 50, "core:global_index": 70, "core:frequency": 1e6}]
    core = {"core:datatype": "ci16_le", "core:sample_rate": 8000, "core:offset": 0, "twrc:k": 40}
    core |= {"core:dataset": "r.sigmf-data", "core:trailing_bytes": 4, "core:sha512": "0"}
    members = {"r.sigmf-meta": json.dumps({"global": core, "captures": captures}).encode()}
    members["r.sigmf-data"] = bytes(range(200)) * 3
    collection = {"collection": {"core:streams": [{"name": "r"}]}}
    (folder / "r.sigmf-collection").write_text(json.dumps(collection))
    with (
        tarfile.open(folder / "r.sigmf", "w") as tar,
        zipfile.ZipFile(folder / "r.sigmf.zip", "w", 8) as zipped,
    ):
        for name, data in members.items():
            (folder / name).write_bytes(data)
            (entry := tarfile.TarInfo(name)).size = len(data)
            tar.addfile(entry, io.BytesIO(data))
            zipped.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    (folder / "r.sigmf.gz").write_bytes(gzip.compress((folder / "r.sigmf").read_bytes(), mtime=0))

    def read(path):
        with contextlib.ExitStack() as stack:
            for recording in sigmf_recordings(path, stack):
                _read_all(recording)

    return read


READERS = {
    "matrices": _matrices,
    "tables": _tables,
    "configurations": _configurations,
    "sounds": _sounds,
    "sigmf": _sigmf,
}


def outcomes(kind, folder, seeds):
    """For each seed, whether the damaged file was read. The last one stays in `folder`."""
    read = READERS[kind](folder)
    good = {path: path.read_bytes() for path in sorted(folder.iterdir())}
    with warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            draw = random.Random(seed)
            # A .mat file takes a process of its own, and a hundred times as long.
            (path,) = draw.choices(list(good), [0.03 if x.suffix == ".mat" else 1 for x in good])
            if good[path].startswith(b"{") and draw.random() < 0.7:
                path.write_text(json.dumps(with_other_value(json.loads(good[path]), draw)))
            else:
                path.write_bytes(damaged(good[path], draw))
            try:
                read(path)
                yield True
            except (ValueError, FileNotFoundError) as error:
                names_an_option = kind == "configurations" and " must be " in str(error)
                assert names_an_option or str(folder) in str(error), f"{path.name}, seed {seed}"
                yield False
            except Exception as error:
                error.add_note(f"{path.name}, seed {seed}")
                raise
            path.write_bytes(good[path])


if __name__ == "__main__":
    faulthandler.enable()
    kind, end, first = sys.argv[1], time.time() + 60 * float(sys.argv[2]), int(time.time()) * 10**4
    print(f"from seed {first}; a file that fails stays in {(folder := Path(tempfile.mkdtemp()))}")
    results, slowest, before = [], 0.0, None
    for outcome in outcomes(kind, folder, itertools.count(first)):
        results.append(outcome)
        slowest, before = max(slowest, time.time() - (before or time.time())), time.time()
        if before > end:
            break
    print(f"{kind}: {len(results)} files, {sum(results)} read, the slowest in {slowest:.1f} s")
    shutil.rmtree(folder)
