"""Make a 16-bit SigMF recording with an unknown start and carrier, and decode it."""

import tempfile
from pathlib import Path

import numpy as np

from twrc_torch import decode_file, generate_file

with tempfile.TemporaryDirectory() as folder:
    capture = Path(folder, "capture.sigmf-meta")
    generate_file(out=capture, frames=4, ebn0=15, datatype="ci16", start=1234, carrier=-1.3)
    report = decode_file(capture, out=Path(folder, "decoded.npz"))
    with np.load(report.out) as decoded:
        print(f"first frame at sample {decoded['start'][0]}, carrier {decoded['carrier'][0]:.1f}")
        print(f"bits {decoded['bits'].shape}, {report.bit_errors} wrong")
