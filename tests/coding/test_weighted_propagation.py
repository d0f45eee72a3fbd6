"""Min-sum and weights, against a decoder that is written out edge by edge."""

import math

import pytest
import torch
from support import randn
from torch.testing import assert_close

import twrc_torch
from twrc_torch import IterationWeights, LDPCCode, RelayReceiver, Transmitter
from twrc_torch.coding.ldpc import with_min_sum

# In the order of rising degree, as the edges are numbered. The last bit is in no check.
CHECKS = [[4], [0, 5], [1, 2, 6], [0, 2, 3, 7], [0, 1, 3, 4, 5, 7]]
EDGES = [(check, bit) for check, bits in enumerate(CHECKS) for bit in bits]
MATRIX = [[int(bit in bits) for bit in range(9)] for bits in CHECKS]
LINK = "--code ira --k 40 --n 80 --iterations 3"


def written_out(llrs, rows, min_sum):
    """The sum of the checks' messages at each bit, after an iteration for each row of weights."""
    messages = dict.fromkeys(EDGES, 0.0)

    def total(bit):
        return sum(x for (_, other), x in messages.items() if other == bit)

    for to_bits, to_checks, damping, *of_edges in rows:
        heard = {(c, b): to_checks * (llrs[b] + total(b) - messages[c, b]) for c, b in EDGES}
        for (check, bit), weight in zip(EDGES, of_edges, strict=True):
            others = [-heard[check, x] for x in CHECKS[check] if x != bit]  # as log P(0)/P(1)
            if min_sum or not others:
                sign = math.prod(math.copysign(1, x) for x in others)
                new = -sign * min([30, *map(abs, others)])
            else:
                new = -2 * math.atanh(math.prod(math.tanh(x / 2) for x in others))
            kept = damping * messages[check, bit]
            messages[check, bit] = (1 - damping) * to_bits * weight * new + kept
    return [total(bit) for bit in range(9)]


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("min_sum", [False, True])
def test_three_weighted_iterations(backend, min_sum):
    code, state = LDPCCode(MATRIX, backend=backend), None
    llrs, rows = 2 * randn(5, 9).float(), 0.8 + 0.1 * randn(3, 3 + len(EDGES)).float()
    rows[:, 2] -= 0.6
    for row in rows:
        decoder = with_min_sum(code) if min_sum else code
        _, extrinsic, state = decoder.step(llrs.unsqueeze(-1), state, row)
    expected = torch.tensor([written_out(x, rows.tolist(), min_sum) for x in llrs.tolist()])
    assert_close(extrinsic.squeeze(-1), expected.clamp(-30, 30), atol=1e-4, rtol=1e-5)


def test_decode_takes_min_sum_and_leaves_the_code_as_it_was():
    code, llrs = LDPCCode(MATRIX), 2 * randn(9).float()
    exact, plain = code.decode(llrs, 2), [[1, 1, 0, *[1] * len(EDGES)]] * 2
    expected = llrs + torch.tensor(written_out(llrs.tolist(), plain, min_sum=True))
    assert_close(code.decode(llrs, 2, min_sum=True), expected[code.message_positions])
    assert code.decode(llrs, 2).equal(exact)


def test_untrained_weights_change_nothing():
    code = LDPCCode.repeat_accumulate(40, 80)
    sender, metrics = Transmitter(4, 40, encoder=code), 3 * randn(20, 40, 4).float()
    plain, weighted = (
        RelayReceiver(sender, iterations=5, weights=x).loop(metrics).llr
        for x in (None, IterationWeights(5, edges=code.edges))
    )
    assert_close(weighted, plain, atol=1e-3, rtol=0)


def test_weights_by_edge_are_trained_stored_and_tied_to_their_code(twrc):
    plan = "--steps 2 --batch 4 --validate-ebn0 12 --validate-frames 4 --ebn0-range 10,12"
    assert twrc("train --learn weights --by-edge --min-sum --out run", LINK, plan)[0] == 0
    assert twrc_torch.load_model("run").edge.ne(1).any()
    sweep = "ber --weights run --ebn0 12 --max-frames 8"
    assert twrc(sweep, LINK, "--min-sum")[0] == 0
    assert "is for min_sum True, got False" in twrc(sweep, LINK)[2]
    assert "weights the edges of the code" in twrc(sweep, LINK, "--min-sum --code-seed 1")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ber --min-sum", "got TurboEncoder, which has max_log"),
        ("ber --code ira --iterations 4 --weights weights-log-map-m4", "is for the turbo code"),
        ("train --learn weights --by-edge", "by_edge needs an LDPC code"),
        (f"train {LINK} --by-edge", "by_edge needs learn weights"),
    ],
)
def test_refusals(twrc, words, message):
    status, _, error = twrc(words)
    assert status == 2 and message in error


def test_weights_for_other_edges_are_refused():
    with pytest.raises(ValueError, match="for a code of 7 edges, but this one has 0"):
        RelayReceiver(Transmitter(4, 40), iterations=2, weights=IterationWeights(2, edges=7))


@pytest.mark.slow
def test_the_shipped_weights_win_back_half_of_what_min_sum_loses():
    link = {"code": "amplitude-m4-short", "csi": "amplitude", "decoder": "separate"}
    link |= {"iterations": 10, "ebn0": "10.75,11,11.25", "max_frames": 4096, "seed": 11}
    exact, plain, weighted = (
        twrc_torch.ber_sweep(**link, **more, min_frame_errors=4096).ebn0_for(fer=0.1).value
        for more in ({}, {"min_sum": True}, {"min_sum": True, "weights": "weights-min-sum-m4"})
    )
    assert plain - weighted > (plain - exact) / 2 > 0.05
