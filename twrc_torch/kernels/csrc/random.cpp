// Threefry-2x32 with 20 rounds, counted by (frame, index); twin of randomness.py.
#include "elementary.hpp"
#include "runtime.hpp"

namespace {

constexpr int WAYS = 4;  // independent blocks in flight, to hide the latency of the rounds

// Calls emit(frame, index, count, first words, second words) for every group of blocks.
template <class Emit>
int each_block(Index key0, Index key1, Index first_frame, Index frames, Index size, Index threads,
               Emit emit) {
  const uint32_t key[3] = {uint32_t(key0), uint32_t(key1), uint32_t(key0 ^ key1 ^ 0x1bd11bda)};
  constexpr int ROTATIONS[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  return in_parallel(frames, 1 + (1 << 17) / (size + 1), threads, [&](Queue& queue) {
    for (Index frame; queue.take(frame);)
      for (Index at = 0; at < size; at += WAYS * LANES) {
        Words a[WAYS], b[WAYS];
        UNROLL for (int way = 0; way < WAYS; ++way) {
          a[way] = Words{} + (uint32_t(first_frame + frame) + key[0]);
          b[way] = lane_numbers() + (uint32_t(at + way * LANES) + key[1]);
        }
        UNROLL for (int group = 1; group <= 5; ++group)
          UNROLL for (int way = 0; way < WAYS; ++way) {
            UNROLL for (int round = 0; round < 4; ++round) {
              const int by = ROTATIONS[(group - 1) % 2 * 4 + round];
              a[way] += b[way];
              b[way] = (b[way] << by | b[way] >> (32 - by)) ^ a[way];
            }
            a[way] += key[group % 3];
            b[way] += key[(group + 1) % 3] + group;
          }
        UNROLL for (int way = 0; way < WAYS; ++way) {
          const Index index = at + way * LANES;
          if (index < size) emit(frame, index, lanes_for(size - index), a[way], b[way]);
        }
      }
  });
}

}  // namespace

KERNEL twrc_random_words(int64_t* out, Index key0, Index key1, Index first_frame, Index frames,
                         Index size, Index threads) {
  return each_block(key0, key1, first_frame, frames, size, threads,
                    [&](Index frame, Index index, int count, Words a, Words) INLINED {
                      for (int i = 0; i < count; ++i) out[frame * size + index + i] = a[i];
                    });
}

// Circular Gaussians of unit variance: one word gives the power, the other the phase.
KERNEL twrc_random_normal(float* out, Index key0, Index key1, Index first_frame, Index frames,
                          Index size, Index threads) {
  return each_block(
      key0, key1, first_frame, frames, size, threads,
      [&](Index frame, Index index, int count, Words a, Words b) INLINED {
        const Vec uniform = (to_float((Ints)(a >> 1)) + 0.5f) * 0x1p-31f;
        const Vec radius = vsqrt(vmax(-vlog(uniform), Vec{}));
        const Vec phase = to_float((Ints)b) * (PI * 0x1p-31f), turn = vabs(phase);
        const Vec sine = vsin(vmin(turn, PI - turn));
        Vec low, high;
        zip(radius * vsin(PI / 2 - turn), radius * (phase < 0.f ? -sine : sine), low, high);
        float* target = out + 2 * (frame * size + index);
        store(target, low, lanes_for(2 * count));
        if (2 * count > LANES) store(target + LANES, high, 2 * count - LANES);
      });
}
