// Threefry-2x32 with 20 rounds, counted by (frame, index); twin of randomness.py.
#pragma once
#include "elementary.hpp"
#include "worker.hpp"

INLINE float root_of(float x) { return lane_of(vsqrt(splat(x)), 0); }

constexpr int WAYS = 8;  // independent vectors in flight, to hide the latency of each
constexpr int SPAN = WAYS * LANES;

// `size` numbers for each frame, which a worker draws SPAN at a time.
struct Stream {
  Index key0, key1, first_frame, size;

  template <int N>
  struct Blocks {
    Words first[N], second[N];
  };

  // Lane by lane, the blocks of these frames that are numbered `at`, `at + stride`, and so on.
  template <int N>
  INLINE Blocks<N> blocks(Words frame, Words at, uint32_t stride) const {
    const uint32_t key[3] = {uint32_t(key0), uint32_t(key1), uint32_t(key0 ^ key1 ^ 0x1bd11bda)};
    constexpr int ROTATIONS[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    Words a[N], b[N];
    UNROLL for (int way = 0; way < N; ++way) {
      a[way] = frame + (uint32_t(first_frame) + key[0]);
      b[way] = at + (way * stride + key[1]);
    }
    UNROLL for (int stage = 1; stage <= 5; ++stage) {
      UNROLL for (int round = 0; round < 4; ++round)
        UNROLL for (int way = 0; way < N; ++way) {
          a[way] += b[way];
          b[way] = rotate_left(b[way], ROTATIONS[(stage - 1) % 2 * 4 + round]) ^ a[way];
        }
      UNROLL for (int way = 0; way < N; ++way) {
        a[way] += key[stage % 3];
        b[way] += key[(stage + 1) % 3] + stage;
      }
    }
    Blocks<N> out;  // copies, so that a and b can stay in registers
    UNROLL for (int way = 0; way < N; ++way) out.first[way] = a[way], out.second[way] = b[way];
    return out;
  }

  INLINE Blocks<WAYS> span(Index frame, Index at) const {
    return blocks<WAYS>(Words{} + uint32_t(frame), lane_numbers() + uint32_t(at), LANES);
  }

  // Circular Gaussians, as real and imaginary parts in turn. One word of a block gives the power,
  // and the other the phase.
  template <int N>
  static INLINE Local<Vec, 2 * N> normals(const Blocks<N>& drawn) {
    Vec radius[N];
    Local<Vec, 2 * N> parts;
    UNROLL for (int way = 0; way < N; ++way)
      radius[way] = -vlog((to_float(Ints(drawn.first[way] >> 1)) + 0.5f) * 0x1p-31f);
    UNROLL for (int way = 0; way < N; ++way) radius[way] = vsqrt(vmax(radius[way], Vec{}));
    UNROLL for (int way = 0; way < N; ++way) {
      const Vec phase = to_float(Ints(drawn.second[way])) * (PI * 0x1p-31f), turn = vabs(phase);
      const Vec sine = vsin(vmin(turn, PI - turn));
      parts[2 * way] = radius[way] * vsin(PI / 2 - turn);
      parts[2 * way + 1] = radius[way] * (phase < 0.f ? -sine : sine);
    }
    return parts;
  }

  // Calls use(frame, index, word).
  template <class Use>
  INLINE void each_word(Worker& worker, Use use) const {
    worker.each_span<SPAN>(size, [&](Index frame, Index at) INLINED {
      const auto drawn = span(frame, at);
      UNROLL for (int way = 0; way < WAYS; ++way) {
        const Index first = at + way * LANES;
        for (int lane = 0; lane < lesser(LANES, size - first); ++lane)
          use(frame, first + lane, lane_of(drawn.first[way], lane));
      }
    });
  }

  // Writes a span of Gaussians to `out` [frames, size, 2].
  INLINE void write_normals(Index frame, Index at, float deviation, float* out) const {
    auto parts = normals(span(frame, at));
    UNROLL for (int i = 0; i < 2 * WAYS; i += 2) zip(parts[i], parts[i + 1], parts[i], parts[i + 1]);
    float* const target = out + 2 * (frame * size + at);
    UNROLL for (int i = 0; i < 2 * WAYS; ++i) {
      const Index remaining = 2 * (size - at) - i * LANES;
      if (remaining > 0) store(target + i * LANES, parts[i] * deviation, lanes_for(remaining));
    }
  }
};
