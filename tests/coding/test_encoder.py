import csv
import hashlib

import pytest
import torch
from support import reference_file, seeded, shift_register

from twrc_torch import functional as F


def test_every_interleaver_matches_cml():
    with reference_file("umts_interleaver.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 5075
    for row in rows:
        data = F.umts_interleaver(int(row["k"])).numpy().astype("<u2").tobytes()
        assert hashlib.sha256(data).hexdigest()[:12] == row["sha256_prefix"], row["k"]


@pytest.mark.parametrize("k", [40, 48, 1229])
def test_codewords_match_cml(cml, k):
    assert torch.equal(F.turbo_encode(cml[f"encode_k{k}_bits"]), cml[f"encode_k{k}_codeword"])


@pytest.mark.parametrize("k", [*range(40, 47), 5114])
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
def test_encoder_equals_a_shift_register(k, dtype):
    bits = torch.randint(2, (k,), generator=seeded(k))
    x, z = shift_register(bits.tolist())
    x2, z2 = shift_register(bits[F.umts_interleaver(k)].tolist())
    expected = [b for t in range(k) for b in (x[t], z[t], z2[t])]
    expected += [b for a, p in ((x, z), (x2, z2)) for t in range(k, k + 3) for b in (a[t], p[t])]
    codeword = F.turbo_encode(bits.to(dtype))
    assert codeword.dtype == dtype and codeword.long().tolist() == expected


def counter_rate_matching(k, n):
    """The standard's loops, as written."""
    length, kept = 3 * k + 12, []
    delta = n - length
    if delta >= 0:
        e = 1
        for position in range(length):
            kept.append(position)
            e -= 2 * delta
            while e <= 0:
                kept.append(position)
                e += 2 * length
        return kept
    size, kept = k + 4, list(range(0, length, 3))
    for stream, a, d in ((1, 2, abs(delta // 2)), (2, 1, abs(-(-delta // 2)))):
        e = size
        for position in range(stream, length, 3):
            e -= a * d
            if e <= 0:
                e += a * size
            else:
                kept.append(position)
    return sorted(kept)


@pytest.mark.parametrize("k", [40, 41, 57])
def test_rate_matching_to_every_length(k):
    for n in range(k + 4, 10 * k):
        positions = F.rate_matching_positions(k, n).tolist()
        assert len(positions) == n and positions == counter_rate_matching(k, n)


def test_the_papers_puncturing():
    positions = F.rate_matching_positions(1229, 2048).tolist()
    assert positions[:10] == [0, 2, 3, 4, 6, 9, 11, 12, 13, 15]
    assert positions[-4:] == [3690, 3693, 3694, 3696]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.umts_interleaver(39), "40 to 5114, got 39"),
        (lambda: F.umts_interleaver(5115), "got 5115"),
        (lambda: F.turbo_encode(torch.full((40,), 2)), "0 or 1, got 2"),
        (lambda: F.turbo_encode(torch.full((40,), 0.5)), "0 or 1, got 0.5"),
        (lambda: F.turbo_encode(torch.full((40,), torch.nan)), "0 or 1, got nan"),
        (lambda: F.rate_matching_positions(40, 43), "44 to 100000, got 43"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
