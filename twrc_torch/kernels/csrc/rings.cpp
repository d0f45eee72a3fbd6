// Log-densities of a tone that holds one or two phasors of known length, and their gradients; the
// twins of `one_phasor` and `two_phasors` in algorithms/likelihood.py.
#include "per_symbol.hpp"

// The derivatives of a log-density by the tone's magnitude and by the two amplitudes.
struct Slopes {
  Vec magnitude, first, second;
};

struct OneRing {
  static INLINE Vec density(Vec r, Vec a, Vec) {
    return vlog(vi0e(2.f * r * a)) - (r - a) * (r - a);
  }
  static INLINE Slopes slopes(Vec r, Vec a, Vec) {
    const Vec shortfall = bessel_shortfall(2.f * r * a);
    return {2.f * ((a - r) - a * shortfall), 2.f * ((r - a) - r * shortfall), Vec{}};
  }
};

// The mean over the phase between the two, by the midpoint rule.
struct TwoRings {
  static constexpr int NODES = 14;
  static constexpr float DEPTH = 12.f;
  Vec sines[NODES], lengths[NODES], weights[NODES], sum = {}, step, gap;

  INLINE TwoRings(Vec r, Vec first, Vec second) {
    const Vec inner = vabs(first - second), outer = first + second;
    gap = vmax(vmax(inner - r, r - outer), Vec{});
    const Vec reach = vsqrt(gap * gap + DEPTH), span = 4.f * first * second;
    const auto angle_at = [&](Vec length) INLINED {
      return angle_of_squares(vmax((length - inner) * (length + inner), Vec{}),
                              vmax((outer - length) * (outer + length), Vec{}));
    };
    const Vec low = r - reach <= inner ? Vec{} : angle_at(r - reach);
    const Vec high = r + reach >= outer ? splat(PI / 2) : angle_at(r + reach);
    step = vmax(high - low, splat(1e-7f)) / float(NODES);
    // Three short loops keep more independent work in flight than one long one.
    for (int node = 0; node < NODES; ++node) {
      const Vec sine = sines[node] = vsin(low + step * (node + 0.5f));
      lengths[node] = vsqrt(inner * inner + span * sine * sine);
    }
    for (int node = 0; node < NODES; ++node) weights[node] = vi0e(2.f * r * lengths[node]);
    for (int node = 0; node < NODES; ++node) {
      const Vec miss = vabs(lengths[node] - r);
      sum += weights[node] *= vexp(clamp((gap - miss) * (gap + miss), -40.f, 0.f));
    }
  }

  static INLINE Vec density(Vec r, Vec first, Vec second) {
    const TwoRings nodes(r, first, second);
    return vlog(nodes.sum * nodes.step * (2 / PI) + TINY) - nodes.gap * nodes.gap;
  }

  static INLINE Slopes slopes(Vec r, Vec first, Vec second) {
    const TwoRings nodes(r, first, second);
    Slopes total = {};
    for (int node = 0; node < NODES; ++node) {
      const Vec share = nodes.weights[node] / (nodes.sum + TINY), length = nodes.lengths[node];
      const Slopes own = OneRing::slopes(r, length, length);
      const Vec stretch = share * own.first / vmax(length, splat(1e-12f));
      const Vec turn = 2.f * nodes.sines[node] * nodes.sines[node];
      total.magnitude += share * own.magnitude;
      total.first += stretch * ((first - second) + second * turn);
      total.second += stretch * ((second - first) + first * turn);
    }
    return total;
  }
};

// Magnitudes are [symbols, order], and amplitudes [symbols].
template <class Rings>
INLINE void rings(Worker& worker, const float* magnitude, const float* first, const float* second,
                  float* out, Index order) {
  const Array<Vec> tones = worker.array<Vec>(order);
  worker.each_group(SYMBOL_RUN, [&](Index at, int count) INLINED {
    const Vec a1 = load(first + at, count), a2 = second ? load(second + at, count) : Vec{};
    rows_to_lanes(magnitude + at * order, order, count, tones);
    for (Index q = 0; q < order; ++q) tones[q] = Rings::density(tones[q], a1, a2);
    lanes_to_rows(tones, order, count, out + at * order);
  });
}

template <class Rings>
INLINE void rings_backward(Worker& worker, const float* magnitude, const float* first,
                           const float* second, const float* all_wanted, float* of_magnitude,
                           float* of_first, float* of_second, Index order) {
  const Array<Vec> tones = worker.array<Vec>(order), wanted = worker.array<Vec>(order);
  worker.each_group(SYMBOL_RUN, [&](Index at, int count) INLINED {
    const Vec a1 = load(first + at, count), a2 = second ? load(second + at, count) : Vec{};
    rows_to_lanes(magnitude + at * order, order, count, tones);
    rows_to_lanes(all_wanted + at * order, order, count, wanted);
    Vec of_a1 = {}, of_a2 = {};
    for (Index q = 0; q < order; ++q) {
      const Slopes slopes = Rings::slopes(tones[q], a1, a2);
      tones[q] = slopes.magnitude * wanted[q];
      of_a1 += slopes.first * wanted[q], of_a2 += slopes.second * wanted[q];
    }
    lanes_to_rows(tones, order, count, of_magnitude + at * order);
    store(of_first + at, of_a1, count);
    if (second) store(of_second + at, of_a2, count);
  });
}

KERNEL(log_ring, rings<OneRing>)
KERNEL(log_two_rings, rings<TwoRings>)
KERNEL(log_ring_backward, rings_backward<OneRing>)
KERNEL(log_two_rings_backward, rings_backward<TwoRings>)
