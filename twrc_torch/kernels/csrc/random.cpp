// Threefry-2x32 with 20 rounds, counted by (frame, index); twin of randomness.py.
#include "elementary.hpp"
#include "runtime.hpp"

namespace {

constexpr int WAYS = 8;  // independent vectors in flight, to hide the latency of each
constexpr Index GROUP = WAYS * LANES;

// Calls emit(offset, count, first words, second words) for every group of blocks.
template <class Emit>
int each_group(Index key0, Index key1, Index first_frame, Index frames, Index size, Index threads,
               Emit emit) {
  const uint32_t key[3] = {uint32_t(key0), uint32_t(key1), uint32_t(key0 ^ key1 ^ 0x1bd11bda)};
  constexpr int ROTATIONS[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  return in_parallel(frames, 1 + (1 << 17) / (size + 1), threads, [&](Queue& queue) {
    for (Index frame; queue.take(frame);)
      for (Index at = 0; at < size; at += GROUP) {
        Words a[WAYS], b[WAYS];
        UNROLL for (int way = 0; way < WAYS; ++way) {
          a[way] = Words{} + (uint32_t(first_frame + frame) + key[0]);
          b[way] = lane_numbers() + (uint32_t(at + way * LANES) + key[1]);
        }
        for (int stage = 1; stage <= 5; ++stage) {
          for (int round = 0; round < 4; ++round)
            UNROLL for (int way = 0; way < WAYS; ++way) {
              a[way] += b[way];
              b[way] = rotate_left(b[way], ROTATIONS[(stage - 1) % 2 * 4 + round]) ^ a[way];
            }
          UNROLL for (int way = 0; way < WAYS; ++way) {
            a[way] += key[stage % 3];
            b[way] += key[(stage + 1) % 3] + stage;
          }
        }
        Words first[WAYS], second[WAYS];  // copies, so that a and b can stay in registers
        UNROLL for (int way = 0; way < WAYS; ++way) first[way] = a[way], second[way] = b[way];
        emit(frame * size + at, std::min(GROUP, size - at), first, second);
      }
  });
}

}  // namespace

KERNEL twrc_random_words(int64_t* out, Index key0, Index key1, Index first_frame, Index frames,
                         Index size, Index threads) {
  return each_group(key0, key1, first_frame, frames, size, threads,
                    [=](Index offset, Index count, const Words* words, const Words*) INLINED {
                      for (Index i = 0; i < count; ++i)
                        out[offset + i] = words[i / LANES][i % LANES];
                    });
}

// Circular Gaussians of unit variance: one word gives the power, the other the phase.
KERNEL twrc_random_normal(float* out, Index key0, Index key1, Index first_frame, Index frames,
                          Index size, Index threads) {
  return each_group(
      key0, key1, first_frame, frames, size, threads,
      [=](Index offset, Index count, const Words* powers, const Words* phases) INLINED {
        Vec radius[WAYS], parts[2 * WAYS];
        for (int way = 0; way < WAYS; ++way)
          radius[way] = -vlog((to_float((Ints)(powers[way] >> 1)) + 0.5f) * 0x1p-31f);
        for (int way = 0; way < WAYS; ++way) radius[way] = vsqrt(vmax(radius[way], Vec{}));
        for (int way = 0; way < WAYS; ++way) {
          const Vec phase = to_float((Ints)phases[way]) * (PI * 0x1p-31f), turn = vabs(phase);
          const Vec sine = vsin(vmin(turn, PI - turn));
          zip(radius[way] * vsin(PI / 2 - turn), radius[way] * (phase < 0.f ? -sine : sine),
              parts[2 * way], parts[2 * way + 1]);
        }
        if (count < GROUP) std::memcpy(out + 2 * offset, parts, 2 * count * sizeof(float));
        else
          UNROLL for (int i = 0; i < 2 * WAYS; ++i)
            store(out + 2 * offset + i * LANES, parts[i], LANES);
      });
}
