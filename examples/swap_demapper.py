"""Decode the same frames, sent with carrier offsets, with three likelihoods."""

import torch

import twrc_torch as twrc

generator = torch.Generator().manual_seed(0)
transmitter = twrc.Transmitter(order=4, k=1229, n=2048)
impairments = twrc.Impairments(frequency_offset=(0.25, -0.25))
channel = twrc.TwoSourceChannel(4, impairments=impairments)

u1, u2 = torch.randint(2, (2, 32, 1229), generator=generator)
n0 = transmitter.noise_density(ebn0_db=16)
y, _ = channel(transmitter(u1), transmitter(u2), n0, generator)

for name, likelihood in {
    "analytic": twrc.analytic_likelihood("none"),
    "learned": twrc.load_model("offset-m4"),
    "oracle": twrc.OracleLikelihood(impairments),
}.items():
    with torch.no_grad():
        decoded = twrc.RelayReceiver(transmitter, likelihood)(y, n0)
    print(f"{name}: {(decoded.bits != u1 ^ u2).any(-1).sum()} of 32 frames wrong")
