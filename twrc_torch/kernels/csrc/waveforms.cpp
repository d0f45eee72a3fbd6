// Adds the terminals' FSK or GFSK to a frame's samples, one symbol to a lane; twin of
// `added_tones` in algorithms/waveforms.py.
#include "complex.hpp"
#include "elementary.hpp"
#include "worker.hpp"

constexpr int EDGES = 4, MARGIN = 2;  // the edges that reach a sample, and the symbols beside them

INLINE double floor_of(double x) {
  const double whole = double(Index(x));
  return whole > x ? whole - 1 : whole;
}

INLINE Complex phasor(Vec turns) {
  constexpr float ROUNDER = 12582912.f;  // adding 1.5 * 2^23 rounds to an integer
  const Vec angle = (turns - ((turns + ROUNDER) - ROUNDER)) * (2 * PI), size = vabs(angle);
  const Vec sine = vsin(vmin(size, PI - size));
  return {vsin(PI / 2 - size), angle < 0.f ? -sine : sine};
}

// The tail of the normal law is the density times a polynomial in 1 / (1 + 0.2316419 x), to 8e-8
// (Abramowitz and Stegun, 26.2.17).
INLINE float rounded_corner(float time, float bt) {
  const float sigma = 0.132505184f / bt;
  const Vec x = vabs(splat(time / sigma)), t = 1.f / (1.f + 0.2316419f * x);
  const Vec ratio =
      t * polynomial(t, 0.319381530f, -0.356563782f, 1.781477937f, -1.821255978f, 1.330274429f);
  return sigma * 0.398942280f * lane_of(vexp(-0.5f * x * x) * (1.f - x * ratio), 0);
}

// Floats that a vector can be loaded from at any place.
class Row {
  const Array<float> items;

 public:
  INLINE Row(Worker& worker, Index size) : items(worker.array<float>(size + LANES)) {}
  INLINE float& operator[](Index i) const { return items[i]; }
  INLINE Vec from(Index i) const { return load(&items[i], LANES); }
};

INLINE void add_tones(Worker& worker, const float* y, const double* frequencies, const float* gains,
                      const double* starts, const double* phases, const double* bt, Index is_smooth,
                      float* out, Index rows, Index size, Index terminals, Index symbols) {
  // A terminal's symbols are laid out by the row in which they start, with silence around them.
  const Index groups = ceiling(rows, LANES), length = groups * LANES + 2 * MARGIN + 1;
  const Row frequency(worker, length), start(worker, length), level(worker, length);
  const Row real(worker, length), imaginary(worker, length), corners(worker, size * EDGES);
  const Array<Complex> samples = worker.array<Complex>(groups * size);
  const float scale = 1.f / lane_of(vsqrt(splat(float(size))), 0);

  const auto add = [&](Index sender) INLINED {
    const double whole = floor_of(starts[sender]), part = starts[sender] - whole;
    const auto time_of = [&](Index sample) INLINED { return (sample + 0.5) / size - part; };
    const auto within_symbol = [&](Index sample) INLINED {
      return float(time_of(sample) + (time_of(sample) < 0));
    };
    phase(length, [&](Index i) INLINED {
      const Index symbol = i - (MARGIN + 1) - Index(whole);
      const Index at = sender * symbols + (symbol < 0 ? 0 : lesser(symbol, symbols - 1));
      frequency[i] = float(frequencies[at]), start[i] = float(phases[at] - Index(phases[at]));
      real[i] = gains[2 * at], imaginary[i] = gains[2 * at + 1];
      level[i] = symbol >= 0 && symbol < symbols ? scale : 0.f;
    });
    phase(bt ? size * EDGES : 0, [&](Index i) INLINED {
      corners[i] = rounded_corner(within_symbol(i / EDGES) - float(i % EDGES - 1), float(*bt));
    });
    phase(groups, [&](Index group) INLINED {
      UNROLL_BY(1) for (Index sample = 0; sample < size; ++sample) {
        const Index at = group * LANES + MARGIN + (time_of(sample) >= 0);
        const auto gain_at = [&](Index i) INLINED { return Complex{real.from(i), imaginary.from(i)}; };
        const float time = within_symbol(sample), x = time - 0.5f;
        Vec turns = start.from(at) + frequency.from(at) * time;
        if (bt) {
          UNROLL for (int edge = 0; edge < EDGES; ++edge)
            turns += (frequency.from(at + edge - 1) - frequency.from(at + edge - 2)) *
                     corners[sample * EDGES + edge];
        }
        Complex gain = gain_at(at);
        if (is_smooth)
          gain = gain * splat(1 - x * x) + gain_at(at - 1) * splat(x * (x - 1) / 2) +
                 gain_at(at + 1) * splat(x * (x + 1) / 2);
        Complex& sum = samples[group * size + sample];
        sum = sum.plus(phasor(turns), gain * level.from(at));
      }
    });
  };

  worker.each_group<1>(1, [&](Index frame, int) INLINED {
    const auto each_row = [&](auto use) INLINED {
      UNROLL_BY(1) for (Index group = 0; group < groups; ++group)
        use(2 * (frame * rows + group * LANES) * size, lanes_for(rows - group * LANES),
            samples + group * size);
    };
    if constexpr (LANES == 1) rows_to_lanes(y + 2 * frame * rows * size, rows * size, 1, samples);
    else each_row([&](Index at, int count, auto own) INLINED { rows_to_lanes(y + at, size, count, own); });
    for (Index terminal = 0; terminal < terminals; ++terminal) add(frame * terminals + terminal);
    if constexpr (LANES == 1) lanes_to_rows(samples, rows * size, 1, out + 2 * frame * rows * size);
    else each_row([&](Index at, int count, auto own) INLINED { lanes_to_rows(own, size, count, out + at); });
  });
}

TEAM_KERNEL(add_tones, add_tones)
