"""What `--help` and TensorBoard's logs cost."""

import contextlib
import functools
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import twrc_torch
from twrc_torch import drawing
from twrc_torch.experiments.life_cycle import Running
from twrc_torch.training.board_logger import BoardLogger

TWRC = Path(sys.executable).with_name("twrc")
SWEEP = {"ebn0": "12:14.5:0.25"}


def seconds_of(*command: object) -> float:
    began = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def share_in(owner: type, methods: list[str], run: Callable[[], object]) -> str:
    """Less the time to save ber.png, which is a result and no log."""
    spent = [0.0]

    def timed(function: Callable, sign: int) -> Callable:
        def call(*arguments, **keywords):
            began = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[0] += sign * (time.perf_counter() - began)
            return result

        return call

    with contextlib.ExitStack() as stack:
        for home, name, sign in [(drawing, "save_figure", -1), *((owner, x, 1) for x in methods)]:
            stack.enter_context(mock.patch.object(home, name, timed(getattr(home, name), sign)))
        began = time.perf_counter()
        run()
        whole = time.perf_counter() - began
    return f"{spent[0]:.2f} of {whole:.1f} s = {spent[0] / whole:.1%} (target 3%)"


def first_picture(folder: Path) -> float:
    began = time.perf_counter()
    command = [TWRC, "ber", "--ebn0", SWEEP["ebn0"], "--out", folder]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as sweep:
        while not any(b"PNG" in log.read_bytes() for log in folder.glob("tensorboard/*")):
            time.sleep(0.1)
        seconds = time.perf_counter() - began
        sweep.terminate()
    return seconds


def main(folder: Path) -> None:
    pairs = [
        (seconds_of(TWRC, "--help"), seconds_of(sys.executable, "-c", "import torch"))
        for _ in range(7)
    ]
    own, of_torch = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"--help / import torch: {own:.2f} / {of_torch:.2f} s = {own / of_torch:.2f} (target 0.2)"
    )
    print(
        f"a sweep's first picture is written {first_picture(folder / 'a'):.1f} s after the command"
    )
    logging = ["_open_board", "_refresh", "_finish"]
    for name, options in (("default", {}), ("longer", SWEEP)):
        run = functools.partial(twrc_torch.ber_sweep, **options, out=folder / name)
        print(f"the log of the {name} sweep: {share_in(Running, logging, run)}")
    logging = ["log_hyperparams", "log_metrics", "save", "draw"]
    training = share_in(
        BoardLogger, logging, lambda: twrc_torch.train("burst-m4", out=folder / "c")
    )
    print(f"the log of training burst-m4: {training}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
