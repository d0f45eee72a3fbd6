"""Options mean the same in a file as on the command line, and no count is guessed."""

import random
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from twrc_torch import ber_sweep
from twrc_torch.cli.commands import COMMANDS, parse
from twrc_torch.experiments.experiment_options import Stopping
from twrc_torch.link.fields import picked
from twrc_torch.link.options import Scenario

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize("seed", range(20))
def test_any_style_of_yaml_gives_the_options_back(seed):
    draw = random.Random(seed)
    options = {
        "k": draw.randint(40, 5114),
        "max_frames": draw.randint(1, 2**32),
        "min_ber": 10 ** draw.uniform(-12, -1),
        "ebn0": [round(draw.uniform(-9, 30), 3) for _ in range(draw.randint(1, 9))],
        "energy": [draw.random() + 0.1, 2],
        "feedback": draw.random() < 0.5,
        "puncture": draw.sample(range(40), 5),
    }
    style = {"default_flow_style": seed % 2, "default_style": draw.choice([None, '"', "'"])}
    text = yaml.dump(options, line_break=draw.choice(["\n", "\r\n"]), width=20, **style)
    Path("c.yaml").write_bytes(text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"])))
    read, _ = parse(COMMANDS["ber"], ["--config", "c.yaml"])
    for group in (Scenario, Stopping):
        assert picked(read, group) == picked(options, group)


def test_a_count_with_a_thousands_point_is_refused_everywhere(twrc):
    Path("c.yaml").write_text("min_frame_errors: 1.000")
    for words, said in [
        ("ber --max-frames 10.000", "10 or 10000; got '10.000'"),
        ("ber --config c.yaml", "1 or 1000"),
        ("ber --vary k=100.000,40", "100 or 100000"),
        ("train --steps 5.000", "5 or 5000"),
        ("generate --frames 2.000", "2 or 2000"),
    ]:
        status, _, error = twrc(words)
        assert status == 2 and said in error
    assert "not as 48000" in twrc("generate --k 40 --sample-rate 48.000 --out g.wav")[2]
    assert ber_sweep(k="40.0", ebn0="12.500", max_frames=3.0).points[12.5][0].frames == 3


OVERSIZED = {
    "values": "ebn0: [" + "1," * 500_000 + "]",
    "text": "ebn0: " + "1," * 400_000,
    "points": "ebn0: [" + ",".join(f"0.{i}" for i in range(90_000)) + "]",
    "ranges": "ebn0: " + "0:99:0.1," * 50_000,
    "lines": "".join(f"a{i}: 1\n" for i in range(90_000)),
    "depth": "ebn0: " + "[" * 900_000,
    "bytes": "#" * 2**21,
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_file_is_refused_before_torch_is_loaded(name):
    Path("c.yaml").write_text(OVERSIZED[name])
    program = (
        "import sys; from twrc_torch.cli.main import main\n"
        "assert main(['ber', '--config', 'c.yaml']) == 2 and 'torch' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert not done.returncode and done.stderr.count("\n") == 1, done.stderr
