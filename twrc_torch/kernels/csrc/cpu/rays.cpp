// The sum of rays behind Clarke fading; twin of `clarke_gains` in channel/fading.py.
//
// Opposite rays turn opposite ways. So the real waves sin(turn t + pi/4) span the rays' phasors,
// which halves the products, and each wave's amplitude mixes those of a ray and its opposite.
#include <cmath>

#include "worker.hpp"

constexpr int WIDE_LANES = LANES / 2, VECTORS = LANES == 16 ? 4 : 3, TILE = VECTORS * WIDE_LANES;
typedef double Wide __attribute__((vector_size(4 * LANES)));
typedef float Narrow __attribute__((vector_size(2 * LANES)));

// `turns` has each ray's radians for a symbol, `rays_amplitudes` is complex [frames, 2, rays], and
// `out` is complex [frames, symbols, 2]. An item is a symbol.
INLINE void add_rays(Worker& worker, const double* turns, const double* rays_amplitudes, float* out,
                     Index frames, Index rays, Index symbols) {
  double* const amplitudes = worker.array<double>(4 * frames * rays);
  for (Index row = 0; row < 2 * frames * rays; row += rays)
    for (Index ray = 0; ray < rays; ++ray) {
      const double* const a = rays_amplitudes + 2 * (row + ray);
      const double* const b = rays_amplitudes + 2 * (row + rays - 1 - ray);
      amplitudes[2 * (row + ray)] = (a[0] - a[1] + b[0] + b[1]) * std::sqrt(0.5);
      amplitudes[2 * (row + ray) + 1] = (a[0] + a[1] - b[0] + b[1]) * std::sqrt(0.5);
    }
  // A tile's waves follow from their phases at its start, and from these turns within it.
  Wide *const cosines = worker.array<Wide>(rays * VECTORS), *const sines = worker.array<Wide>(rays * VECTORS);
  for (Index i = 0; i < rays * TILE; ++i) {
    cosines[i / WIDE_LANES][i % WIDE_LANES] = std::cos(turns[i / TILE] * (i % TILE));
    sines[i / WIDE_LANES][i % WIDE_LANES] = std::sin(turns[i / TILE] * (i % TILE));
  }
  Wide* const tile = worker.array<Wide>(rays * VECTORS);
  worker.each_group<TILE>(1, [&](Index first, int count) INLINED {
    for (Index ray = 0; ray < rays; ++ray) {
      const double phase = turns[ray] * first + std::atan(1.0);
      const double sine = std::sin(phase), cosine = std::cos(phase);
      for (Index i = ray * VECTORS; i < (ray + 1) * VECTORS; ++i)
        tile[i] = sine * cosines[i] + cosine * sines[i];
    }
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
