// The SOMAP on the log values of one symbol, and its gradient; the twin of algorithms/somap.py.
#pragma once
#include "llrs.hpp"
#include "worker.hpp"

// Room for the symbols that are too large for registers.
template <int USERS>
struct SymbolRoom {
  using LogWeights = typename Llrs<USERS>::LogWeights;
  const int bits, classes;
  const Array<Vec> terms;
  const Array<LogWeights> weights, of_weights;

  INLINE SymbolRoom(Worker& worker, int bits)
      : bits(bits), classes(1 << USERS * bits), terms(worker.array<Vec>(classes)),
        weights(worker.array<LogWeights>(bits)), of_weights(worker.array<LogWeights>(bits)) {}

  // Calls body(bits), as a constant for the common sizes, and otherwise as the constant 0.
  template <class Body>
  INLINE void with_size(Body body) const {
    if (bits == 2) body(Constant<2>{});
    else if (USERS == 1 && bits == 3) body(Constant<USERS == 1 ? 3 : 0>{});
    else body(Constant<0>{});
  }

  // A symbol's metrics must have been through this.
  INLINE void make_best_zero(Array<Vec> metrics) const {
    Vec top = metrics[0];
    for (int c = 1; c < classes; ++c) top = vmax(top, metrics[c]);
    for (int c = 0; c < classes; ++c) metrics[c] -= top;
  }
};

// prior_of(bit) gives the priors. Messages saturate at `limit`.
template <int USERS, int FIXED_BITS>
class Symbol {
  using Log = Llrs<USERS>;
  using LogWeights = typename Log::LogWeights;
  static constexpr bool FIXED = FIXED_BITS;
  static constexpr int VALUES = Log::VALUES, CLASSES = FIXED ? 1 << USERS * FIXED_BITS : 0;
  const SymbolRoom<USERS>& room;
  const int bits, members;
  const Array<Vec> metrics;
  decltype(local_or<Vec, CLASSES>(Array<Vec>{})) terms;
  decltype(local_or<LogWeights, FIXED_BITS>(Array<LogWeights>{})) weights;

  INLINE int digit(int c, int bit) const { return c >> USERS * (bits - 1 - bit) & (VALUES - 1); }

  // The i-th class in which `bit` has `value`.
  INLINE int member(int bit, int value, int i) const {
    const int shift = USERS * (bits - 1 - bit);
    return (i >> shift << USERS | value) << shift | (i & ((1 << shift) - 1));
  }

  // The log-weight of each value of a bit, the best 0. `terms` [VALUES, members] is left with its
  // members' weights, which add up to `sums`.
  INLINE LogWeights extrinsic(int bit, LogWeights& sums) {
    LogWeights totals;
    UNROLL for (int value = 0; value < VALUES; ++value) {
      const int first = value * members;
      Vec top = splat(-3e38f), sum = {};
      each<FIXED>(members, [&](int i) INLINED {
        const int c = member(bit, value, i);
        Vec term = metrics[c];
        each<FIXED>(bits, [&](int other) INLINED {
          if (other != bit) term += weights[other][digit(c, other)];
        });
        top = vmax(top, terms[first + i] = term);
      });
      each<FIXED>(members, [&](int i) INLINED {
        sum += terms[first + i] = vexp2(vmax((terms[first + i] - top) * (1 / LN_2), splat(-120.f)));
      });
      sums[value] = sum, totals[value] = top + vlog2(sum) * LN_2;
    }
    return Log::below_best(totals);
  }

 public:
  template <class PriorOf>
  INLINE Symbol(const SymbolRoom<USERS>& room, Array<Vec> metrics, PriorOf prior_of)
      : room(room), bits(FIXED ? FIXED_BITS : room.bits), members(1 << USERS * (bits - 1)),
        metrics(metrics), terms(local_or<Vec, CLASSES>(room.terms)),
        weights(local_or<LogWeights, FIXED_BITS>(room.weights)) {
    each<FIXED>(bits, [&](int bit) INLINED { weights[bit] = prior_of(bit).log_weights(); });
  }

  // Calls emit(bit, message).
  template <class Emit>
  INLINE void demap(float limit, Emit emit) {
    each<FIXED>(bits, [&](int bit) INLINED {
      LogWeights sums;
      emit(bit, Log::from_log_weights(extrinsic(bit, sums), limit));
    });
  }

  // wanted(bit) gives the gradient of a message. Adds to `of_metrics`, and then calls
  // emit(bit, the gradient of its prior's log weights).
  template <class Wanted, class Emit>
  INLINE void differentiate(float limit, Wanted wanted, Array<Vec> of_metrics, Emit emit) {
    auto of_weights = local_or<LogWeights, FIXED_BITS>(room.of_weights);
    each<FIXED>(bits, [&](int bit) INLINED { of_weights[bit] = LogWeights{}; });
    each<FIXED>(bits, [&](int bit) INLINED {
      LogWeights sums;
      const LogWeights totals = extrinsic(bit, sums);
      const LogWeights of_totals = Log::to_log_weights(wanted(bit), totals, limit);
      UNROLL for (int value = 0; value < VALUES; ++value) {
        const Vec scale = of_totals[value] / sums[value];
        each<FIXED>(members, [&](int i) INLINED {
          const int c = member(bit, value, i);
          const Vec share = scale * terms[value * members + i];
          of_metrics[c] += share;
          each<FIXED>(bits, [&](int other) INLINED {
            if (other != bit) of_weights[other][digit(c, other)] += share;
          });
        });
      }
    });
    each<FIXED>(bits, [&](int bit) INLINED { emit(bit, of_weights[bit]); });
  }
};
