// Log-densities of a tone that holds one or two phasors of known length; see demodulation/rings.py.
#include "elementary.hpp"
#include "runtime.hpp"

constexpr Index RUN = 256, GRAIN = 1 << 15;
constexpr int NODES = 14;
constexpr float DEPTH = 12.f;

KERNEL twrc_log_ring(const float* magnitude, const float* amplitude, float* out, Index size,
                     Index threads) {
  return in_parallel(size, 4 * GRAIN, threads, [&](Queue& queue) {
    queue.each_group(RUN, [&](Index at, int count) {
      const Vec r = load(magnitude + at, count), a = load(amplitude + at, count);
      store(out + at, vlog(vi0e(2.f * r * a)) - (r - a) * (r - a), count);
    });
  });
}

static INLINE Vec log_two_rings(Vec r, Vec first, Vec second) {
  const Vec inner = vabs(first - second), outer = first + second;
  const Vec gap = vmax(vmax(inner - r, r - outer), Vec{}), reach = vsqrt(gap * gap + DEPTH);
  const auto angle_at = [&](Vec length) INLINED {
    return angle_of_squares(vmax((length - inner) * (length + inner), Vec{}),
                            vmax((outer - length) * (outer + length), Vec{}));
  };
  const Vec low = r - reach <= inner ? Vec{} : angle_at(r - reach);
  const Vec high = r + reach >= outer ? splat(PI / 2) : angle_at(r + reach);
  const Vec step = vmax(high - low, splat(1e-7f)) / float(NODES), span = 4.f * first * second;
  Vec sum = {};
  _Pragma("GCC unroll 2") for (int node = 0; node < NODES; ++node) {
    const Vec sine = vsin(low + step * (node + 0.5f));
    const Vec length = vsqrt(inner * inner + span * sine * sine), miss = vabs(length - r);
    sum += vexp(clamp((gap - miss) * (gap + miss), -40.f, 0.f)) * vi0e(2.f * r * length);
  }
  return vlog(sum * step * (2 / PI) + TINY) - gap * gap;
}

KERNEL twrc_log_two_rings(const float* magnitude, const float* first, const float* second,
                          float* out, Index size, Index threads) {
  return in_parallel(size, GRAIN, threads, [&](Queue& queue) {
    queue.each_group(RUN, [&](Index at, int count) {
      store(out + at,
            log_two_rings(load(magnitude + at, count), load(first + at, count), load(second + at, count)),
            count);
    });
  });
}
