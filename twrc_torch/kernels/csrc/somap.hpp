// The SOMAP of one symbol, and its gradient; the twin of algorithms/somap.py.
#pragma once
#include "message.hpp"
#include "sharing.hpp"

// Room for the symbols that are too large for registers.
template <int USERS>
struct SymbolRoom {
  using LogWeights = typename Llrs<USERS>::LogWeights;
  const int bits, classes;
  const Array<Vec> terms;
  const Array<LogWeights> weights, of_weights;

  INLINE SymbolRoom(Worker& worker, int bits)
      : bits(bits), classes(1 << USERS * bits), terms(own_array<Vec>(worker, classes)),
        weights(own_array<LogWeights>(worker, bits)),
        of_weights(own_array<LogWeights>(worker, bits)) {}

  // Calls body(bits), as a constant for the common sizes, and otherwise as the constant 0.
  template <class Body>
  INLINE void with_size(Body body) const {
    if (bits == 2) body(Constant<2>{});
    else if (USERS == 1 && bits == 3) body(Constant<USERS == 1 ? 3 : 0>{});
    else body(Constant<0>{});
  }
};

// With LOGS, the metrics and the priors' weights are logs whose best is 0, and any size is exact.
// Otherwise they are probabilities, as in the fused loop, which saves an exp for every term.
// Messages and gradients are those of logs either way. Messages saturate at `limit`.
template <int USERS, int FIXED_BITS, bool LOGS>
class Symbol {
  using Log = Llrs<USERS>;
  using LogWeights = typename Log::LogWeights;
  static constexpr bool FIXED = FIXED_BITS;
  static constexpr int VALUES = Log::VALUES, CLASSES = FIXED ? 1 << USERS * FIXED_BITS : 0;
  const SymbolRoom<USERS> room;
  decltype(local_or<Vec, CLASSES>(Array<Vec>{})) metrics, terms;
  decltype(local_or<LogWeights, FIXED_BITS>(Array<LogWeights>{})) weights;

  INLINE int bits() const { return FIXED ? FIXED_BITS : room.bits; }
  INLINE int members() const { return 1 << USERS * (bits() - 1); }  // classes for a bit's value

  // A number for each class, in registers if they are few: a GPU would wait for every access.
  static INLINE auto held(Array<Vec> numbers) {
    auto copy = local_or<Vec, CLASSES>(numbers);
    each<true>(CLASSES, [&](int c) INLINED { copy[c] = numbers[c]; });
    return copy;
  }

  INLINE int digit(int c, int bit) const { return c >> USERS * (bits() - 1 - bit) & (VALUES - 1); }

  // The i-th class in which `bit` has `value`.
  INLINE int member(int bit, int value, int i) const {
    const int shift = USERS * (bits() - 1 - bit);
    return (i >> shift << USERS | value) << shift | (i & ((1 << shift) - 1));
  }

  // Leaves `terms` [VALUES, members] with the weights of the classes for each value of a bit, and
  // returns their sums. With LOGS, those are relative to e^tops.
  INLINE LogWeights sum_members(int bit, LogWeights& tops) {
    LogWeights sums;
    UNROLL for (int value = 0; value < VALUES; ++value) {
      const int first = value * members();
      Vec top = splat(-3e38f), sum = splat(TINY);
      each<FIXED>(members(), [&](int i) INLINED {
        const int c = member(bit, value, i);
        Vec term = metrics[c];
        each<FIXED>(bits(), [&](int other) INLINED {
          const Vec weight = weights[other][digit(c, other)];
          if (other != bit) term = LOGS ? term + weight : term * weight;
        });
        terms[first + i] = term;
        if (LOGS) top = vmax(top, term);
        else sum += term;
      });
      each<FIXED>(LOGS ? members() : 0, [&](int i) INLINED {
        sum += terms[first + i] = exp_below_one(terms[first + i] - top);
      });
      sums[value] = sum, tops[value] = top;
    }
    return sums;
  }

  static INLINE LogWeights log_weights(const LogWeights& sums, LogWeights tops) {
    UNROLL for (int v = 0; v < VALUES; ++v) tops[v] += vlog2(sums[v]) * LN_2;
    return Log::below_best(tops);
  }

  // All that a gradient needs of them: which value is the best, and which are past the limit.
  static INLINE LogWeights rough_log_weights(const LogWeights& sums) {
    Vec best = sums[0];
    UNROLL for (int v = 1; v < VALUES; ++v) best = vmax(best, sums[v]);
    LogWeights out;
    UNROLL for (int v = 0; v < VALUES; ++v)
      out[v] = sums[v] == best                   ? Vec{}
               : sums[v] < best * (1 / MAX_RATIO) ? splat(-CERTAIN)
                                                  : splat(-1.f);
    return out;
  }

 public:
  // weights_of(bit) gives the weights of that bit's prior.
  template <class WeightsOf>
  INLINE Symbol(const SymbolRoom<USERS>& room, Array<Vec> own, WeightsOf weights_of)
      : room(room), metrics(held(own)), terms(local_or<Vec, CLASSES>(room.terms)),
        weights(local_or<LogWeights, FIXED_BITS>(room.weights)) {
    each<FIXED>(bits(), [&](int bit) INLINED { weights[bit] = weights_of(bit); });
  }

  // Calls emit(bit, message). Without LOGS, the limit must be LLR_LIMIT.
  template <class Emit>
  INLINE void demap(float limit, Emit emit) {
    each<FIXED>(bits(), [&](int bit) INLINED {
      LogWeights tops;
      const LogWeights sums = sum_members(bit, tops);
      if (LOGS) emit(bit, Log::from_log_weights(log_weights(sums, tops), limit));
      else emit(bit, llrs_of(Message<USERS>::from_weights(&sums[0], MAX_OUTPUT_RATIO)).saturated());
    });
  }

  // wanted(bit) gives the gradient of a message. Adds to that of the metrics, and then calls
  // emit(bit, the gradient of its prior's log weights).
  template <class Wanted, class Emit>
  INLINE void differentiate(float limit, Wanted wanted, Array<Vec> all_of_metrics, Emit emit) {
    auto of_metrics = held(all_of_metrics);
    auto of_weights = local_or<LogWeights, FIXED_BITS>(room.of_weights);
    each<FIXED>(bits(), [&](int bit) INLINED { of_weights[bit] = LogWeights{}; });
    each<FIXED>(bits(), [&](int bit) INLINED {
      LogWeights tops;
      const LogWeights sums = sum_members(bit, tops);
      const LogWeights totals = LOGS ? log_weights(sums, tops) : rough_log_weights(sums);
      const LogWeights of_totals = Log::to_log_weights(wanted(bit), totals, limit);
      UNROLL for (int value = 0; value < VALUES; ++value) {
        const Vec inverse = 1.f / sums[value];
        each<FIXED>(members(), [&](int i) INLINED {
          const int c = member(bit, value, i);
          const Vec share = of_totals[value] * (terms[value * members() + i] * inverse);
          of_metrics[c] += share;
          each<FIXED>(bits(), [&](int other) INLINED {
            if (other != bit) of_weights[other][digit(c, other)] += share;
          });
        });
      }
    });
    each<true>(CLASSES, [&](int c) INLINED { all_of_metrics[c] = of_metrics[c]; });
    each<FIXED>(bits(), [&](int bit) INLINED { emit(bit, of_weights[bit]); });
  }
};
