// Log-densities of a tone that holds one or two phasors of known length; see demodulation/rings.py.
#include "elementary.hpp"
#include "worker.hpp"

constexpr Index RUN = 64;
constexpr int NODES = 14;
constexpr float DEPTH = 12.f;

// Applies density(r, first, second) to magnitudes [symbols, order] and amplitudes [symbols].
template <class Density>
INLINE void each_tone(Worker& worker, const float* magnitude, const float* first,
                      const float* second, float* out, Index order, Density density) {
  const Array<Vec> tones = worker.array<Vec>(order);
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    const Vec a1 = load(first + at, count), a2 = load(second + at, count);
    rows_to_lanes(magnitude + at * order, order, count, tones);
    for (Index q = 0; q < order; ++q) tones[q] = density(tones[q], a1, a2);
    lanes_to_rows(tones, order, count, out + at * order);
  });
}

INLINE void log_ring(Worker& worker, const float* magnitude, const float* amplitude, float* out,
                     Index order) {
  each_tone(worker, magnitude, amplitude, amplitude, out, order, [](Vec r, Vec a, Vec) INLINED {
    return vlog(vi0e(2.f * r * a)) - (r - a) * (r - a);
  });
}

INLINE Vec two_rings(Vec r, Vec first, Vec second) {
  const Vec inner = vabs(first - second), outer = first + second;
  const Vec gap = vmax(vmax(inner - r, r - outer), Vec{}), reach = vsqrt(gap * gap + DEPTH);
  const auto angle_at = [&](Vec length) INLINED {
    return angle_of_squares(vmax((length - inner) * (length + inner), Vec{}),
                            vmax((outer - length) * (outer + length), Vec{}));
  };
  const Vec low = r - reach <= inner ? Vec{} : angle_at(r - reach);
  const Vec high = r + reach >= outer ? splat(PI / 2) : angle_at(r + reach);
  const Vec step = vmax(high - low, splat(1e-7f)) / float(NODES), span = 4.f * first * second;
  // Three short loops keep more independent work in flight than one long one.
  Vec lengths[NODES], bessels[NODES], sum = {};
  for (int node = 0; node < NODES; ++node) {
    const Vec sine = vsin(low + step * (node + 0.5f));
    lengths[node] = vsqrt(inner * inner + span * sine * sine);
  }
  for (int node = 0; node < NODES; ++node) bessels[node] = vi0e(2.f * r * lengths[node]);
  for (int node = 0; node < NODES; ++node) {
    const Vec miss = vabs(lengths[node] - r);
    sum += vexp(clamp((gap - miss) * (gap + miss), -40.f, 0.f)) * bessels[node];
  }
  return vlog(sum * step * (2 / PI) + TINY) - gap * gap;
}

INLINE void log_two_rings(Worker& worker, const float* magnitude, const float* first,
                          const float* second, float* out, Index order) {
  each_tone(worker, magnitude, first, second, out, order,
            [](Vec r, Vec a1, Vec a2) INLINED { return two_rings(r, a1, a2); });
}

KERNEL(log_ring, log_ring)
KERNEL(log_two_rings, log_two_rings)
