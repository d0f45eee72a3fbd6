// Folds M x M log-likelihoods into M XOR classes, one symbol to a lane.
#include <cmath>

#include "elementary.hpp"
#include "runtime.hpp"

constexpr Index RUN = 64, GRAIN = 1 << 16, MAX_ORDER = 256;

KERNEL twrc_fold_table(const float* table, float* out, Index symbols, Index order, Index threads) {
  return in_parallel(symbols, GRAIN / order, threads, [&](Queue& queue) {
    Buffer<Vec> entries(order * order), terms(order), classes(order);
    queue.each_group(RUN, [&](Index at, int count) {
      rows_to_lanes(table + at * order * order, order * order, count, entries);
      for (Index c = 0; c < order; ++c) {
        for (Index q = 0; q < order; ++q) terms[q] = entries[q * order + (q ^ c)];
        classes[c] = log_sum_exp(terms, order);
      }
      lanes_to_rows(classes, order, count, out + at * order);
    });
  });
}

namespace {

// The per-tone terms of demodulation/tones.py.
struct Tones {
  Vec power[MAX_ORDER], first[MAX_ORDER], second[MAX_ORDER], shared[MAX_ORDER];
};

// Builds the table from the terms that fill(at, count, order, tones) provides. With `pairs` it is
// returned whole, and otherwise folded without being stored.
template <int FIXED_ORDER, class Fill>
void combine(Queue& queue, Index any_order, bool pairs, float* out, Fill fill) {
  const Index width = pairs ? any_order * any_order : any_order;
  Buffer<Tones> scratch(1);
  Buffer<Vec> result(width);
  queue.each_group(RUN, [&](Index at, int count) {
    const Index order = FIXED_ORDER ? FIXED_ORDER : any_order;
    const auto& [power, first, second, shared] = scratch[0];
    fill(at, count, order, scratch[0]);
    Vec largest = {}, runner_up = {}, terms[FIXED_ORDER ? FIXED_ORDER : MAX_ORDER];
    for (Index q = 0; q < order; ++q) {
      runner_up = vmax(runner_up, vmin(largest, power[q]));
      largest = vmax(largest, power[q]);
    }
    for (Index c = 0; c < order; ++c) {
      UNROLL_BY(8) for (Index q = 0; q < order; ++q) {
        const Vec other = c ? power[q ^ c] : Vec{};
        terms[q] = ((vmax(power[q], other) - largest) + (vmin(power[q], other) - runner_up)) +
                   (c ? first[q] + second[q ^ c] : shared[q]);
        if (pairs) result[q * order + (q ^ c)] = terms[q];
      }
      if (!pairs) result[c] = log_sum_exp(terms, order);
    }
    lanes_to_rows(result, width, count, out + at * width);
  });
}

template <class Fill>
int combine_all(float* out, Index symbols, Index order, bool pairs, Index threads, Fill fill) {
  return in_parallel(symbols, GRAIN / order, threads, [&](Queue& queue) {
    if (order == 2) combine<2>(queue, order, pairs, out, fill);
    else if (order == 4) combine<4>(queue, order, pairs, out, fill);
    else if (order == 8) combine<8>(queue, order, pairs, out, fill);
    else combine<0>(queue, order, pairs, out, fill);
  });
}

}  // namespace

KERNEL twrc_combine_tones(const float* power, const float* first, const float* second,
                          const float* shared, float* out, Index symbols, Index order, Index pairs,
                          Index threads) {
  return combine_all(out, symbols, order, pairs, threads,
                     [=](Index at, int count, Index order, Tones& tones) INLINED {
                       rows_to_lanes(power + at * order, order, count, tones.power);
                       rows_to_lanes(first + at * order, order, count, tones.first);
                       rows_to_lanes(second + at * order, order, count, tones.second);
                       rows_to_lanes(shared + at * order, order, count, tones.shared);
                     });
}

// The paper's likelihood with no CSI, straight from y to the XOR classes.
KERNEL twrc_rayleigh_classes(const float* y, const float* n0, const float* energy, float* out,
                             Index symbols, Index order, Index threads) {
  const float snr[3] = {energy[0] / *n0, energy[1] / *n0, (energy[0] + energy[1]) / *n0};
  const float scale = 1 / *n0;
  float slope[3], offset[3];
  for (int i = 0; i < 3; ++i) slope[i] = -1 / (1 + snr[i]), offset[i] = -std::log1p(snr[i]);
  return combine_all(out, symbols, order, false, threads,
                     [=](Index at, int count, Index order, Tones& tones) INLINED {
                       Vec parts[2 * MAX_ORDER];
                       rows_to_lanes(y + 2 * at * order, 2 * order, count, parts);
                       for (Index q = 0; q < order; ++q) {
                         const Vec real = parts[2 * q], imaginary = parts[2 * q + 1];
                         const Vec power = (real * real + imaginary * imaginary) * scale;
                         tones.power[q] = power;
                         tones.first[q] = power * slope[0] + offset[0];
                         tones.second[q] = power * slope[1] + offset[1];
                         tones.shared[q] = power * slope[2] + offset[2];
                       }
                     });
}
