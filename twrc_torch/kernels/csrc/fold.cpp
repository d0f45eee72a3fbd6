// Folds M x M log-likelihoods into M XOR classes, one symbol to a lane.
#include "elementary.hpp"
#include "worker.hpp"

constexpr Index RUN = 64;

INLINE void fold_table(Worker& worker, const float* table, float* out, Index order) {
  const Array<Vec> entries = worker.array<Vec>(order * order);
  const Array<Vec> terms = worker.array<Vec>(order), classes = worker.array<Vec>(order);
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    rows_to_lanes(table + at * order * order, order * order, count, entries);
    for (Index c = 0; c < order; ++c) {
      for (Index q = 0; q < order; ++q) terms[q] = entries[q * order + (q ^ c)];
      classes[c] = log_sum_exp<false>(terms, order);
    }
    lanes_to_rows(classes, order, count, out + at * order);
  });
}

// Builds the table from the per-tone terms of demodulation/tones.py, which `provide` fills in. With
// PAIRS it is returned whole, and otherwise folded without being stored.
template <int FIXED_ORDER, bool PAIRS, class Provide>
HOT_LOOP void combine(Worker& worker, int any_order, float* out, Provide provide) {
  const int order = FIXED_ORDER ? FIXED_ORDER : any_order, width = PAIRS ? order * order : order;
  const auto per_tone = [&]() INLINED {
    return local_or<Vec, FIXED_ORDER>(worker.array<Vec>(FIXED_ORDER ? 0 : order));
  };
  auto power = per_tone(), first = per_tone(), second = per_tone(), shared = per_tone();
  auto terms = per_tone();
  auto result = local_or<Vec, PAIRS ? 0 : FIXED_ORDER>(worker.array<Vec>(width));
  auto samples = local_or<Vec, 2 * FIXED_ORDER>(worker.array<Vec>(2 * order));
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    const auto each_tone = [&](auto body) INLINED { each<FIXED_ORDER != 0>(order, body); };
    provide(at, count, order, each_tone, samples, power, first, second, shared);
    Vec largest = {}, runner_up = {};
    each_tone([&](int q) INLINED {
      runner_up = vmax(runner_up, vmin(largest, power[q]));
      largest = vmax(largest, power[q]);
    });
    each_tone([&](int c) INLINED {
      each_tone([&](int q) INLINED {
        const Vec other = c ? power[q ^ c] : Vec{};
        terms[q] = ((vmax(power[q], other) - largest) + (vmin(power[q], other) - runner_up)) +
                   (c ? first[q] + second[q ^ c] : shared[q]);
        if (PAIRS) result[q * order + (q ^ c)] = terms[q];
      });
      if (!PAIRS) result[c] = log_sum_exp<FIXED_ORDER != 0>(terms, order);
    });
    lanes_to_rows(result, width, count, out + at * width);
  });
}

template <bool PAIRS, class Provide>
INLINE void combine_any(Worker& worker, Index order, float* out, Provide provide) {
  if (order == 2) combine<2, PAIRS>(worker, order, out, provide);
  else if (order == 4) combine<4, PAIRS>(worker, order, out, provide);
  else if (order == 8) combine<8, PAIRS>(worker, order, out, provide);
  else combine<0, PAIRS>(worker, order, out, provide);
}

template <bool PAIRS>
INLINE void combine_tones(Worker& worker, const float* powers, const float* firsts,
                          const float* seconds, const float* shareds, float* out, Index order) {
  combine_any<PAIRS>(worker, order, out,
                     [=](Index at, int count, int order, auto, auto&, auto& power, auto& first,
                         auto& second, auto& shared) INLINED {
                       rows_to_lanes(powers + at * order, order, count, power);
                       rows_to_lanes(firsts + at * order, order, count, first);
                       rows_to_lanes(seconds + at * order, order, count, second);
                       rows_to_lanes(shareds + at * order, order, count, shared);
                     });
}

// The paper's likelihood with no CSI, straight from y to the XOR classes.
INLINE void rayleigh_classes(Worker& worker, const float* y, const float* energy, float* out,
                             double density, Index order) {
  const float n0 = density, scale = 1 / n0;
  const float snr[3] = {energy[0] / n0, energy[1] / n0, (energy[0] + energy[1]) / n0};
  Local<Vec, 3> slope, offset;
  UNROLL for (int i = 0; i < 3; ++i)
    slope[i] = splat(-1 / (1 + snr[i])), offset[i] = splat(-log_one_plus(snr[i]));
  combine_any<false>(worker, order, out,
                     [=](Index at, int count, int order, auto each_tone, auto& samples,
                         auto& power, auto& first, auto& second, auto& shared) INLINED {
                       rows_to_lanes(y + 2 * at * order, 2 * order, count, samples);
                       each_tone([&](int q) INLINED {
                         const Vec real = samples[2 * q], imaginary = samples[2 * q + 1];
                         power[q] = (real * real + imaginary * imaginary) * scale;
                         first[q] = power[q] * slope[0] + offset[0];
                         second[q] = power[q] * slope[1] + offset[1];
                         shared[q] = power[q] * slope[2] + offset[2];
                       });
                     });
}

KERNEL(fold_table, fold_table)
KERNEL(tones_to_classes, combine_tones<false>)
KERNEL(tones_to_table, combine_tones<true>)
KERNEL(rayleigh_classes, rayleigh_classes)
