import os

import pytest
import scipy.io
import torch
from support import assert_llrs_match, received, reference_file, seeded, uneven_weights
from torch.testing import assert_close

from twrc_torch import RelayReceiver, Transmitter, TwoSourceChannel
from twrc_torch import functional as F
from twrc_torch.kernels.loop_ops import stopping_at
from twrc_torch.receive.likelihoods import LIKELIHOODS

FLOAT64 = {}  # the same for every instruction set


@pytest.mark.parametrize("decoder", ["xor", "joint"])
def test_decodes_frames_made_by_cml(decoder):
    file = scipy.io.loadmat(reference_file("cml_frames_m4.mat"))
    transmitter = Transmitter(4, 1229, positions=torch.tensor(file["positions"][0]))
    decoded = RelayReceiver(transmitter, decoder=decoder)(
        torch.tensor(file["y"].T), file["n0"].item()
    )
    assert torch.equal(decoded.bits, torch.tensor(file["xor_bits"].T)) and decoded.converged.all()


@pytest.mark.parametrize(
    ("order", "n", "ebn0", "options"),
    [
        (2, 80, 16, {}),
        (4, 81, 12, {}),
        (4, 80, 12, {"feedback": False}),
        (4, 80, 12, {"max_log": True}),
        (8, 400, 12, {}),
        (256, 83, 7, {}),
        (2, 80, 12, {"decoder": "joint"}),
        (8, 80, 7, {"decoder": "joint", "max_log": True}),
        (4, 301, 9, {"decoder": "joint"}),
        (16, 81, 6, {"decoder": "joint", "feedback": False}),
        (4, 81, 12, {"weights": uneven_weights(4)}),
        (4, 81, 14, {"weights": uneven_weights(2, around=1.5)}),
        (8, 80, 11, {"weights": uneven_weights(4), "feedback": False}),
        (4, 300, 12, {"weights": uneven_weights(2), "max_log": True}),
        (4, 80, 9, {"weights": uneven_weights(4), "decoder": "joint"}),
        (8, 301, 7, {"weights": uneven_weights(4), "decoder": "joint"}),
    ],
)
def test_fused_kernel_matches_float64(kernels, order, n, ebn0, options):
    transmitter, y, n0, gains, _ = received(order, n=n, ebn0=ebn0)
    iterations = 2 if "max_log" in options else 4  # max-log amplifies rounding errors
    iterations = options["weights"].iterations if "weights" in options else iterations  # they too
    kernel_receiver, plain = (
        RelayReceiver(
            transmitter, "amplitude-approx", iterations=iterations, backend=backend, **options
        ).requires_grad_(False)
        for backend in (kernels, "torch")
    )
    kernel = kernel_receiver(y, n0, gains, history=True)
    kernel_receiver.loop.somap.register_forward_hook(lambda *_: None)  # so it runs step by step
    stepped = kernel_receiver(y, n0, gains, history=True)
    case = repr((order, n, ebn0, options))
    if case not in FLOAT64:
        FLOAT64[case] = plain(y.cdouble(), n0, gains, history=True)
    exact = FLOAT64[case]
    assert exact.llr.dtype == torch.float64 and exact.history.shape == (20, iterations, 40)
    assert_llrs_match(kernel.history, exact.history)
    assert_llrs_match(stepped.history, exact.history)
    assert torch.equal(stepped.iterations, exact.iterations)
    assert torch.equal(kernel.iterations, exact.iterations)
    assert torch.equal(kernel.converged, exact.converged)
    assert torch.equal(kernel.llr, kernel.history[:, -1])


@pytest.mark.parametrize("backend", ["auto", "gpu", "torch"])
def test_error_counts_are_those_of_the_history(emulated, backend):
    transmitter, y, n0, _, truth = received(k=77, n=130)
    receiver = RelayReceiver(transmitter, iterations=5, backend=backend)
    expected = ((receiver(y, n0, history=True).history > 0) != truth[:, None]).sum(-1)
    assert expected.any()
    assert torch.equal(receiver.loop.bit_errors(receiver.evidence(y, n0)[0], truth), expected)


def test_without_feedback_it_is_a_somap_and_a_turbo_decoder():
    transmitter, y, n0, _, _ = received()
    llr = F.somap(F.log_likelihood(y.cdouble(), n0), torch.zeros(2)).flatten(1)
    codeword = llr.new_zeros(20, 132).index_add(1, transmitter.positions, llr)
    receiver = RelayReceiver(transmitter, iterations=3, feedback=False, early_stop=False)
    assert_close(receiver(y.cdouble(), n0).llr, F.turbo_decode(codeword, 3))


@pytest.mark.parametrize("decoder", ["xor", "joint"])
@pytest.mark.parametrize(("n", "weighted"), [(80, False), (80, True), (300, True)])
@stopping_at(14)  # so that frames this short stop after different numbers of iterations
def test_a_frame_decodes_the_same_alone_as_in_a_batch(kernels, decoder, n, weighted):
    # More than run at once, so that lanes are refilled.
    frames = {"0": 150, "1": 10}.get(os.environ.get("TWRC_GPU_TEAMS"), 50)
    transmitter, y, n0, _, _ = received(frames=frames, n=n, ebn0=11)
    weights = uneven_weights(12).requires_grad_(False) if weighted else None
    receiver = RelayReceiver(
        transmitter, decoder=decoder, iterations=12, weights=weights, backend=kernels
    )
    batch = receiver(y.view(5, frames // 5, -1, 4), n0)
    assert len(batch.iterations.unique()) > min(2, frames // 10)
    assert torch.equal(
        batch.llr.flatten(0, 1), torch.stack([receiver(frame, n0).llr for frame in y])
    )


@pytest.mark.parametrize("decoder", ["xor", "joint"])
@pytest.mark.parametrize("csi", LIKELIHOODS)
@pytest.mark.parametrize("ebn0", [-20, 40, 100])
def test_outputs_and_gradients_are_finite(emulated, decoder, csi, ebn0):
    transmitter, y, n0, gains, truth = received(ebn0=ebn0, frames=3)
    for backend in ("auto", "gpu", "torch"):
        receiver = RelayReceiver(transmitter, csi, decoder=decoder, iterations=2, backend=backend)
        leaf = y.clone().requires_grad_()
        traced, plain = receiver(leaf, n0, gains), receiver(y, n0, gains)
        traced.llr.sum().backward()
        assert (
            traced.llr.isfinite().all()
            and plain.llr.isfinite().all()
            and leaf.grad.isfinite().all()
        )
        if ebn0 > 0 and csi != "amplitude-approx":
            assert torch.equal(plain.bits.long(), truth) and torch.equal(traced.bits.long(), truth)


def test_uncoded_is_the_somap_with_known_padding():
    transmitter = Transmitter(8, 7, encoder="uncoded")
    y, _ = TwoSourceChannel(8)(*transmitter(torch.randint(2, (2, 7), generator=seeded())), 0.5, 0)
    prior = torch.tensor([0.0] * 7 + [-torch.inf] * 2).view(3, 3)
    assert_close(
        RelayReceiver(transmitter)(y, 0.5).llr,
        F.somap(F.log_likelihood(y, 0.5), prior).flatten()[:7],
    )


def test_another_code_drops_in():
    class Identity(torch.nn.Module):
        length = 30

        def forward(self, bits):
            return bits

        def step(self, channel, state):
            return channel, torch.zeros_like(channel), None

    transmitter = Transmitter(4, 30, encoder=Identity(), positions=torch.arange(30).repeat(5))
    bits = torch.randint(2, (2, 30), generator=seeded())
    y, _ = TwoSourceChannel(4)(*transmitter(bits), 0.02, 0)
    decoded = RelayReceiver(transmitter, code_decoder=Identity(), iterations=2)(y, 0.02)
    assert torch.equal(decoded.bits.long(), bits[0] ^ bits[1])


def test_bad_input():
    transmitter, y, n0, _, _ = received()
    with pytest.raises(ValueError, match=r"\[..., 40, 4\], got \[20, 4, 40\]"):
        RelayReceiver(transmitter)(y.mT, n0)
    with pytest.raises(ValueError, match="needs gains"):
        RelayReceiver(transmitter, "amplitude")(y, n0)
    with pytest.raises(ValueError, match="up to 32, got 64"):
        RelayReceiver(Transmitter(64, 40), decoder="joint")


def test_weights_must_still_fit_the_iterations():
    transmitter, y, n0, _, _ = received()
    receiver = RelayReceiver(transmitter, iterations=2, weights=uneven_weights(2))
    receiver.loop.iterations = 9
    with torch.no_grad(), pytest.raises(ValueError, match=r"shape \[9, 5\], got \[2, 5\]"):
        receiver(y, n0)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("early_stop", [False, True])
def test_a_short_frame_converges_at_14_and_stops_at_26(backend, early_stop):
    transmitter, y, n0, _, _ = received(frames=64, n=80, ebn0=15)
    decoded = RelayReceiver(transmitter, iterations=4, early_stop=early_stop, backend=backend)(
        y, n0
    )
    least = decoded.llr.abs().amin(-1)
    assert ((least >= 14) & (least < 26)).any() and decoded.converged.equal(least >= 14)
    assert (decoded.iterations < 4).any() == early_stop and (
        least[decoded.iterations < 4] >= 26
    ).all()
