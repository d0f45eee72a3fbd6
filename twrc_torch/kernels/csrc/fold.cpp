// Folds M x M log-likelihoods into M XOR classes, one symbol to a lane.
#include "elementary.hpp"
#include "runtime.hpp"

constexpr Index RUN = 64, GRAIN = 1 << 14;

static INLINE Vec log_sum_exp(const Vec* terms, Index count) {
  Vec top = terms[0], sum = {};
  for (Index i = 1; i < count; ++i) top = vmax(top, terms[i]);
  for (Index i = 0; i < count; ++i) sum += vexp(terms[i] - top);
  return top + vlog(sum);
}

KERNEL twrc_fold_table(const float* table, float* out, Index symbols, Index order, Index threads) {
  return in_parallel(symbols, GRAIN / order, threads, [&](Queue& queue) {
    Buffer<Vec> entries(order * order), terms(order), classes(order);
    queue.each_group(RUN, [&](Index at, int count) {
      rows_to_lanes(table + at * order * order, order * order, count, entries);
      for (Index c = 0; c < order; ++c) {
        for (Index q = 0; q < order; ++q) terms[q] = vmax(entries[q * order + (q ^ c)], splat(-1e30f));
        classes[c] = log_sum_exp(terms, order);
      }
      lanes_to_rows(classes, order, count, out + at * order);
    });
  });
}

// The table is built from per-tone terms as in demodulation/tones.py. With `pairs` it is returned
// whole, and otherwise folded without being stored.
KERNEL twrc_combine_tones(const float* power_rows, const float* first_rows, const float* second_rows,
                          const float* shared_rows, float* out, Index symbols, Index order,
                          Index pairs, Index threads) {
  const Index width = pairs ? order * order : order;
  return in_parallel(symbols, GRAIN / order, threads, [&](Queue& queue) {
    Buffer<Vec> power(order), first(order), second(order), shared(order), terms(order), result(width);
    queue.each_group(RUN, [&](Index at, int count) {
      rows_to_lanes(power_rows + at * order, order, count, power);
      rows_to_lanes(first_rows + at * order, order, count, first);
      rows_to_lanes(second_rows + at * order, order, count, second);
      rows_to_lanes(shared_rows + at * order, order, count, shared);
      Vec largest = {}, runner_up = {};
      for (Index q = 0; q < order; ++q) {
        runner_up = vmax(runner_up, vmin(largest, power[q]));
        largest = vmax(largest, power[q]);
      }
      for (Index c = 0; c < order; ++c) {
        for (Index q = 0; q < order; ++q) {
          const Vec other = c ? power[q ^ c] : Vec{};
          terms[q] = ((vmax(power[q], other) - largest) + (vmin(power[q], other) - runner_up)) +
                     (c ? first[q] + second[q ^ c] : shared[q]);
          if (pairs) result[q * order + (q ^ c)] = terms[q];
        }
        if (!pairs) result[c] = log_sum_exp(terms, order);
      }
      lanes_to_rows(result, width, count, out + at * width);
    });
  });
}
