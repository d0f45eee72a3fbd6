"""LDPC and separate decoding beside Sionna. Needs the `benchmark` extra and an idle machine."""

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder
from sionna.phy.fec.utils import load_parity_check_examples
from timing import Job, compare, in_turns

from twrc_torch import LDPCCode, RelayReceiver, Transmitter

ITERATIONS = 20


def theirs(matrix, **options):
    return LDPCBPDecoder(matrix, num_iter=ITERATIONS, **options)


def agreement(frames: int = 4000) -> None:
    """BPSK in Gaussian noise; both decoders get the same frames."""
    generator = torch.Generator().manual_seed(0)
    for example, ebn0 in enumerate((3, 4, 4.5, 2.5, 1.5)):
        matrix = load_parity_check_examples(example)[0]
        code = LDPCCode(matrix)
        bits = torch.randint(2, (frames, code.k), generator=generator)
        mean = 4 * code.k / code.length * 10 ** (ebn0 / 10)
        noise = torch.randn(frames, code.length, generator=generator)
        llr = mean * (2 * code(bits) - 1) + (2 * mean) ** 0.5 * noise
        decided = code.decode(llr, ITERATIONS) > 0, theirs(matrix)(llr)[:, code.message_positions]
        ours, other = (int((x != bits).any(-1).sum()) for x in decided)
        print(f"example {example}, {matrix.shape}: {ours} frame errors in {frames}; Sionna {other}")


def decoding(decode, frames: int, length: int, repeats: int = 1) -> Job:
    llr = torch.randn(frames, length, generator=torch.Generator().manual_seed(0))
    return Job(lambda: decode(llr), frames * ITERATIONS, repeats)


def beside_sionna(name: str, matrix) -> None:
    code, sionna = LDPCCode(matrix), theirs(matrix)
    by_batch = {x: decoding(sionna, x, code.length, 2).time() for x in (4, 16, 32, 64, 128, 512)}
    best = min(by_batch, key=by_batch.get)
    ours = decoding(lambda llr: code.decode(llr, ITERATIONS), 64, code.length, repeats=10)
    slow, fast = in_turns(decoding(sionna, best, code.length, 2), ours, rounds=5)
    what = f"{name}, {matrix.sum():.0f} edges: Sionna at batch {best} / ours"
    compare(what, slow, fast, "≥ 100")


def separate_over_xor(name: str, encoder) -> None:
    pair = [Transmitter(4, 1229, 2048, encoder=encoder, interleaver_seed=x) for x in (0, 1)]
    y = torch.randn(64, 1024, 4, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    receivers = RelayReceiver(pair, decoder="separate"), RelayReceiver(pair[0])
    jobs = [Job(lambda x=x: x(y, 1.0), 64 * 30, repeats=3) for x in receivers]
    compare(f"BICM-ID iteration, {name}: separate / XOR", *in_turns(*jobs, rounds=9), "≤ 3")


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    short = LDPCCode.named("amplitude-m4-short")
    beside_sionna("amplitude-m4-short", short.parity_check_matrix.toarray().astype(np.float32))
    beside_sionna("5G", LDPC5GDecoder(LDPC5GEncoder(1229, 2048)).pcm.toarray())
    separate_over_xor("turbo", "turbo")
    separate_over_xor("LDPC", short)
    agreement()


if __name__ == "__main__":
    main()
