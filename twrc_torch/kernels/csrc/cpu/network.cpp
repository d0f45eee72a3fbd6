// The residual layers of receive/neural.py, with a symbol in each lane. A GPU has cuBLAS for this.
#include "elementary.hpp"
#include "worker.hpp"

// A tile of sums, which stays in registers: so many vectors of symbols, for so many units.
constexpr int VECTORS = LANES == 16 ? 4 : 3, UNITS = 4;
using Unit = Local<Vec, VECTORS>;

INLINE Vec silu(Vec z) { return z / (1.f + vexp2(clamp_size(z * (-1 / LN_2), 126.f))); }

// Each row of `weights` ends with its bias. Returns the weights that follow.
static HOT_LOOP const float* linear(const float* weights, const Unit* in, Index inputs, Unit* out,
                                    Index outputs) {
  for (Index first = 0; first < outputs; first += UNITS) {
    const float* rows[UNITS];
    Vec sums[UNITS][VECTORS];
    UNROLL for (int u = 0; u < UNITS; ++u) {
      rows[u] = weights + lesser(first + u, outputs - 1) * (inputs + 1);
      UNROLL for (int v = 0; v < VECTORS; ++v) sums[u][v] = splat(rows[u][inputs]);
    }
    for (Index i = 0; i < inputs; ++i)
      UNROLL for (int u = 0; u < UNITS; ++u)
        UNROLL for (int v = 0; v < VECTORS; ++v) sums[u][v] += in[i][v] * rows[u][i];
    UNROLL for (int u = 0; u < UNITS; ++u)
      UNROLL for (int v = 0; v < VECTORS; ++v) out[first + u][v] = sums[u][v];
  }
  return weights + outputs * (inputs + 1);
}

// `features` is [inputs, symbols], and `out` is [symbols, outputs].
INLINE void residual_network(Worker& worker, const float* features, const float* weights,
                             float* out, Index symbols, Index inputs, Index hidden, Index layers,
                             Index outputs) {
  Unit *const x = worker.array<Unit>(inputs + hidden);
  Unit *const z = worker.array<Unit>(hidden + outputs + UNITS);
  Vec* const columns = worker.array<Vec>(outputs);
  worker.each_group<VECTORS * LANES>(16, [&](Index at, int count) INLINED {
    for (Index i = 0; i < inputs; ++i)
      UNROLL for (int v = 0; v < VECTORS; ++v) {
        const int left = count - v * LANES;
        x[i][v] = left > 0 ? load(features + i * symbols + at + v * LANES, lanes_for(left)) : Vec{};
      }
    const float* next = weights;
    for (Index layer = 0; layer < layers; ++layer) {
      next = linear(next, x, layer ? hidden : inputs, z, hidden);
      for (Index u = 0; u < hidden; ++u)
        UNROLL for (int v = 0; v < VECTORS; ++v) x[u][v] = silu(z[u][v]) + (layer ? x[u][v] : Vec{});
    }
    linear(next, x, hidden, z, outputs);
    for (int v = 0; v * LANES < count; ++v) {
      for (Index u = 0; u < outputs; ++u) columns[u] = z[u][v];
      lanes_to_rows(columns, outputs, lanes_for(count - v * LANES), out + (at + v * LANES) * outputs);
    }
  });
}

KERNEL(residual_network, residual_network)
