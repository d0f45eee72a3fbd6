// Folds M x M log-likelihoods into M XOR classes, one symbol to a lane; and the gradient of that.
#include "per_symbol.hpp"

constexpr float LARGEST_METRIC = 1e30f;  // as in algorithms/messages.py

// Calls body(tones, entries, terms, load, at, count). load(c) puts a class's entries into terms.
template <class Body>
INLINE void each_table(Worker& worker, const float* table, int any_order, Body body) {
  const Array<Vec> entries = worker.array<Vec>(any_order * any_order);
  const Array<Vec> room = worker.array<Vec>(any_order);
  with_order(any_order, [&](auto tones) INLINED {
    const int order = tones.order;
    auto terms = tones.in_registers_or(room);
    const auto load = [&](int c) INLINED {
      tones.each([&](int q) INLINED {
        terms[q] = clamp_size(entries[q * order + (q ^ c)], LARGEST_METRIC);
      });
    };
    worker.each_group(SYMBOL_RUN, [&](Index at, int count) INLINED {
      rows_to_lanes(table + at * order * order, order * order, count, entries);
      body(tones, entries, terms, load, at, count);
    });
  });
}

// Infinite entries count as the largest metric, and NaN stays NaN.
INLINE void fold_table(Worker& worker, const float* table, float* out, Index order) {
  const Array<Vec> classes = worker.array<Vec>(order);
  const auto body = [&](auto tones, Array<Vec> entries, auto& terms, auto& load, Index at,
                        int count) INLINED {
    tones.each([&](int c) INLINED {
      load(c);
      Vec total = tones.log_sum_exp(terms);
      tones.each([&](int q) INLINED {
        const Vec entry = entries[q * tones.order + (q ^ c)];
        total = entry == entry ? total : entry;
      });
      classes[c] = total;
    });
    lanes_to_rows(classes, tones.order, count, out + at * order);
  };
  each_table(worker, table, order, body);
}

INLINE void fold_table_backward(Worker& worker, const float* table, const float* wanted, float* out,
                                Index order) {
  const Array<Vec> of_classes = worker.array<Vec>(order);
  const auto body = [&](auto tones, Array<Vec> entries, auto& terms, auto& load, Index at,
                        int count) INLINED {
    rows_to_lanes(wanted + at * order, tones.order, count, of_classes);
    tones.each([&](int c) INLINED {
      load(c);
      tones.share_out(terms, of_classes[c], [&](int q, Vec share) INLINED {
        Vec& entry = entries[q * tones.order + (q ^ c)];
        entry = vabs(entry) <= LARGEST_METRIC ? share : Vec{};
      });
    });
    lanes_to_rows(entries, order * order, count, out + at * order * order);
  };
  each_table(worker, table, order, body);
}

KERNEL(fold_table, fold_table)
KERNEL(fold_table_backward, fold_table_backward)
