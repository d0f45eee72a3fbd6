// Counts wrong bits, and sums them over blocks of frames.
#include "bytes.hpp"
#include "worker.hpp"

INLINE int ones_in(uint32_t word) {
#ifdef __CUDACC_RTC__
  return __popc(word);
#else
  return __builtin_popcount(word);
#endif
}

// Differences between packed decisions [frames, rows, words] and true bits [frames, k].
INLINE void count_errors(Worker& worker, const uint32_t* decisions, const uint8_t* truth,
                         int64_t* errors, Index rows, Index k) {
  const Index words = ceiling(k, 32);
  const Array<uint32_t> packed = worker.array<uint32_t>(words);
  worker.each_group<1>(16, [&](Index frame, int) INLINED {
    phase(words, [&](Index word) INLINED {
      uint32_t bits = 0;
      for (Index bit = 32 * word; bit < lesser(k, 32 * word + 32); bit += 8) {
        const uint64_t bytes = eight_bytes(truth + frame * k + bit, k - bit);
        bits |= uint32_t(bytes * 0x0102040810204080 >> 56) << bit % 32;  // gathers their low bits
      }
      packed[word] = bits;
    });
    phase(rows, [&](Index own) INLINED {
      const Index row = frame * rows + own;
      int count = 0;
      for (Index word = 0; word < words; ++word)
        count += ones_in(decisions[row * words + word] ^ packed[word]);
      errors[row] = count;
    });
  });
}

// Wrong bits [frames, curves] to each block's frames, frame errors, bit errors and their squares,
// [blocks, 4, curves]. The first block is short by `skipped` frames.
INLINE void tally(Worker& worker, const int64_t* errors, int64_t* out, Index frames, Index curves,
                  Index block_size, Index skipped) {
  worker.each_group<1>(curves, [&](Index item, int) INLINED {
    const Index block = item / curves, curve = item % curves;
    const Index end = lesser((block + 1) * block_size - skipped, frames);
    int64_t sums[4] = {};
    for (Index frame = block ? block * block_size - skipped : 0; frame < end; ++frame) {
      const int64_t wrong = errors[frame * curves + curve];
      sums[0] += 1, sums[1] += wrong > 0, sums[2] += wrong, sums[3] += wrong * wrong;
    }
    UNROLL for (int i = 0; i < 4; ++i) out[(4 * block + i) * curves + curve] = sums[i];
  });
}

TEAM_KERNEL(count_errors, count_errors)
KERNEL(tally, tally)
