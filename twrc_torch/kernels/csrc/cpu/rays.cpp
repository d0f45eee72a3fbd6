// The product behind Clarke fading in channel/fading.py, rounded and stored frame by frame.
#include "worker.hpp"

constexpr int WIDE_LANES = LANES / 2, VECTORS = LANES == 16 ? 4 : 3, TILE = VECTORS * WIDE_LANES;
typedef double Wide __attribute__((vector_size(4 * LANES)));
typedef float Narrow __attribute__((vector_size(2 * LANES)));

// `waves` is [rays, symbols], `amplitudes` is complex [frames, 2, rays], and `out` is complex
// [frames, symbols, 2]. An item is a symbol.
INLINE void add_rays(Worker& worker, const double* waves, const double* amplitudes, float* out,
                     Index frames, Index rays, Index symbols) {
  Wide* const tile = worker.array<Wide>(rays * VECTORS);
  worker.each_group<TILE>(1, [&](Index first, int count) INLINED {
    std::memset(tile, 0, rays * VECTORS * sizeof(Wide));
    for (Index ray = 0; ray < rays; ++ray)
      std::memcpy(tile + ray * VECTORS, waves + ray * symbols + first, count * sizeof(double));
    for (Index frame = 0; frame < frames; ++frame) {
      const double* const own = amplitudes + 4 * frame * rays;
      Wide sums[4][VECTORS] = {};
      for (Index ray = 0; ray < rays; ++ray)
        UNROLL for (int part = 0; part < 4; ++part)
          UNROLL for (int v = 0; v < VECTORS; ++v)
            sums[part][v] += tile[ray * VECTORS + v] * own[2 * (part / 2 * rays + ray) + part % 2];
      Narrow parts[4][4] = {};
      UNROLL for (int part = 0; part < 4; ++part)
        UNROLL for (int v = 0; v < VECTORS; ++v)
          parts[part][v] = __builtin_convertvector(sums[part][v], Narrow);
      for (int half = 0; half * LANES < count; ++half) {
        Local<Vec, 4> columns;
        UNROLL for (int part = 0; part < 4; ++part)
          std::memcpy(&columns[part], &parts[part][2 * half], sizeof(Vec));
        float* const target = out + 4 * (frame * symbols + first + half * LANES);
        lanes_to_rows(columns, 4, int(lesser(LANES, count - half * LANES)), target);
      }
    }
  });
}

KERNEL(add_rays, add_rays)
