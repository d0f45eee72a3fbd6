"""`make gpu-report`: all that we want to know of a GPU, with no network and within minutes.

It builds the kernels with what is installed, and leaves the Python environment as it was. Into the
folder that it is given go report.json and doctor.txt from `twrc doctor`, and then tests.txt. Each
is written as it goes, so a run that is cut short keeps what it has.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import build_backend

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build" / "gpu-report"
# The most telling first. Each line gets a process, since one memory fault ruins all of a process.
TESTS = [
    "gpu/test_on_device.py",
    "gpu/test_teams.py",
    "receivers",
    "kernels/test_gradients.py kernels/test_likelihood_gradients.py",
    "kernels/test_loop_gradients.py",
    "coding",
    "demodulation channels modulation test_randomness.py",
    "training/test_training.py training/test_data.py training/test_lightning.py",
    "training/test_senders.py training/test_choices.py training/test_mishaps.py",
    "constellations",
    "signature",
    "test_differentiable.py",
    "kernels/test_torch_features.py kernels/test_device_path.py kernels/test_backends.py",
    "training/test_callbacks.py training/test_boards.py learning",
    "test_examples.py",
]
MOST_SECONDS = 270  # for one process, so that a kernel which hangs leaves time for the others
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def install():
    """Into build/, from a wheel. It needs no pip. Returns the folder for Python's path."""
    os.environ.setdefault("CMAKE_BUILD_PARALLEL_LEVEL", str(CORES))
    with tempfile.TemporaryDirectory() as folder:
        name = build_backend.build_wheel(folder, {"build-dir": str(BUILD / "cmake")})
        with zipfile.ZipFile(Path(folder, name)) as wheel:
            wheel.extractall(BUILD / "site")
    return BUILD / "site"


def logged(words, log, environment, prefix=""):
    """Runs Python, copies each line to the log at once, and yields it. Ends with the status."""
    command = [sys.executable, "-u", *words]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    with subprocess.Popen(command, env=environment, **streams) as process:
        (deadline := threading.Timer(MOST_SECONDS, process.kill)).start()
        try:
            for line in process.stdout:
                print(prefix + line, end="", file=log, flush=True)
                yield line
        finally:
            deadline.cancel()
    yield process.returncode


def run_tests(number, log, environment):
    paths = [f"tests/{path}" for path in TESTS[number].split()]
    words = ["-m", "pytest", "-v", "--tb=short", "--disable-warnings", "-pno:cacheprovider"]
    words += ["--tracebacks-at-once", "-o", "faulthandler_timeout=90", *paths]
    *lines, status = logged(words, log, environment | {"OMP_NUM_THREADS": "1"}, f"[{number}] ")
    failures = [line for line in lines if line.startswith(("FAILED", "ERROR"))]
    print(f"{TESTS[number]}: {lines[-1].strip('= ')}", *failures[:5], sep="", end="", flush=True)
    return status


def main(out):
    start = time.monotonic()
    out.mkdir(parents=True, exist_ok=True)
    os.chdir(ROOT)
    path = filter(None, [str(install()), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)}
    print(f"built after {time.monotonic() - start:.0f} s\n", flush=True)
    with (out / "doctor.txt").open("w") as log:
        words = ["-m", "twrc_torch", "doctor", "--report", str(out / "report.json")]
        for last in logged(words, log, environment):
            print(last if isinstance(last, str) else "\n", end="", flush=True)
    print(f"doctor ended after {time.monotonic() - start:.0f} s\n", flush=True)
    with (out / "tests.txt").open("w") as log, ThreadPoolExecutor(min(CORES, 12)) as pool:
        statuses = [*pool.map(lambda x: run_tests(x, log, environment), range(len(TESTS)))]
    print(f"\nthe tests ended after {time.monotonic() - start:.0f} s; all is in {out}")
    return int(any([last, *statuses]))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
