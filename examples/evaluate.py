"""Compare the paper's best receiver with joint decoding on the exact likelihood."""

from twrc_torch import ber_sweep

paper = ber_sweep(order=4, csi="amplitude-approx", ebn0="12.75:13.25:0.25")
joint = ber_sweep(order=4, csi="amplitude", decoder="joint", ebn0="9.5:9.75:0.25")
for results in (paper, joint):
    print(f"{results.title}: FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB")
