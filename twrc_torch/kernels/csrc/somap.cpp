// The SOMAP outside the fused loop, one symbol to a lane. Priors and messages are
// [symbols, bits, width].
#include "somap.hpp"

constexpr Index RUN = 64;

// Calls body(symbol, priors, at, count) on each group of symbols.
template <int USERS, class Body>
INLINE void each_symbol(Worker& worker, const float* all_metrics, const float* all_priors, int bits,
                        Body body) {
  using Log = Llrs<USERS>;
  const SymbolRoom<USERS> room(worker, bits);
  const Array<Vec> metrics = worker.array<Vec>(room.classes);
  const Array<Log> priors = worker.array<Log>(bits);
  room.with_size([&](auto fixed) INLINED {
    worker.each_group(RUN, [&](Index at, int count) INLINED {
      rows_to_lanes(all_metrics + at * room.classes, room.classes, count, metrics);
      rows_to_lanes(all_priors + at * bits * Log::WIDTH, bits, count, priors);
      constexpr int FIXED_BITS = decltype(fixed){};
      const int classes = FIXED_BITS ? 1 << USERS * FIXED_BITS : room.classes;
      Vec top = metrics[0];
      each<FIXED_BITS != 0>(classes, [&](int c) INLINED { top = vmax(top, metrics[c]); });
      each<FIXED_BITS != 0>(classes, [&](int c) INLINED { metrics[c] -= top; });
      const auto weights_of = [&](int bit) INLINED { return priors[bit].log_weights(); };
      body(Symbol<USERS, FIXED_BITS, true>(room, metrics, weights_of), priors, at, count);
    });
  });
}

template <int USERS>
INLINE void somap(Worker& worker, const float* metrics, const float* priors, float* out,
                  double limit, Index bits) {
  using Log = Llrs<USERS>;
  const auto body = [&](auto symbol, Array<Log> messages, Index at, int count) INLINED {
    symbol.demap(limit, [&](int bit, const Log& message) INLINED { messages[bit] = message; });
    lanes_to_rows(messages, bits, count, out + at * bits * Log::WIDTH);
  };
  each_symbol<USERS>(worker, metrics, priors, bits, body);
}

template <int USERS>
INLINE void somap_backward(Worker& worker, const float* metrics, const float* priors,
                           const float* wanted, float* metrics_out, float* priors_out, double limit,
                           Index bits) {
  using Log = Llrs<USERS>;
  const Index classes = 1 << USERS * bits;
  const Array<Log> of_messages = worker.array<Log>(bits);
  const Array<Vec> of_metrics = worker.array<Vec>(classes);
  const auto body = [&](auto symbol, Array<Log> given, Index at, int count) INLINED {
    rows_to_lanes(wanted + at * bits * Log::WIDTH, bits, count, of_messages);
    fill(of_metrics, classes, Vec{});
    symbol.differentiate(
        limit, [&](int bit) INLINED { return of_messages[bit]; }, of_metrics,
        [&](int bit, const auto& of_weights) INLINED {
          of_messages[bit] = given[bit].through_log_weights(of_weights);
        });
    lanes_to_rows(of_metrics, classes, count, metrics_out + at * classes);
    lanes_to_rows(of_messages, bits, count, priors_out + at * bits * Log::WIDTH);
  };
  each_symbol<USERS>(worker, metrics, priors, bits, body);
}

KERNEL(somap_bits, somap<1>)
KERNEL(somap_pairs, somap<2>)
KERNEL(somap_backward_bits, somap_backward<1>)
KERNEL(somap_backward_pairs, somap_backward<2>)
