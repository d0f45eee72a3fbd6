"""Make an 8-bit recording whose start and carrier the receiver is not told, and decode it."""

import numpy as np

from twrc_torch import decode_file, generate_file

radio = {
    "sample_rate": 44100,
    "symbol_rate": 1200,
    "start": 12345,
    "gap": 9000,
    "carrier_hz": -1560,
}
capture = generate_file(out="runs/capture.cu8", frames=4, ebn0=16, overwrite=True, **radio)
report = decode_file(capture, out="runs/decoded.npz", plot=True, overwrite=True)
with np.load(report.out) as decoded:
    print(f"first frame at sample {decoded['start'][0]}, carrier {decoded['carrier'][0]:.1f}")
    print(f"bits {decoded['bits'].shape}, {report.bit_errors} wrong")
