// For kernels that have a symbol in each lane, and a number for each of its tones.
#pragma once
#include "elementary.hpp"
#include "worker.hpp"

constexpr Index SYMBOL_RUN = 64;  // groups that a thread claims at once

// Loops over the tones, which are unrolled unless FIXED_ORDER is 0.
template <int FIXED_ORDER>
struct Tones {
  static constexpr bool FIXED = FIXED_ORDER;
  const int order;

  // The same, for a function that is not inlined and so cannot see the order's value.
  INLINE Tones known() const { return {FIXED ? FIXED_ORDER : order}; }

  INLINE Tones<FIXED_ORDER / 2> half() const { return {order / 2}; }

  template <class Body>
  INLINE void each(Body body) const {
    ::each<FIXED>(order, body);
  }

  // Room for so many numbers for each tone.
  template <int EACH = 1>
  static INLINE auto in_registers_or(Array<Vec> room) {
    return local_or<Vec, EACH * FIXED_ORDER>(room);
  }

  template <class Terms>
  INLINE Vec log_sum_exp(const Terms& terms) const {
    if constexpr (FIXED_ORDER == 1) return terms[0];
    if constexpr (FIXED_ORDER == 2)
      return vmax(terms[0], terms[1]) + vlog2(1.f + exp_below_one(-vabs(terms[0] - terms[1]))) * LN_2;
    Vec top = terms[0], sum = {};
    each([&](int q) INLINED { top = vmax(top, terms[q]); });
    each([&](int q) INLINED { sum += exp_below_one(terms[q] - top); });
    return top + vlog2(sum) * LN_2;
  }

  // The gradient of that: calls use(q, that term's share of `amount`), and spoils the terms.
  template <class Terms, class Use>
  INLINE void share_out(Terms& terms, Vec amount, Use use) const {
    Vec top = terms[0], sum = {};
    each([&](int q) INLINED { top = vmax(top, terms[q]); });
    each([&](int q) INLINED { sum += terms[q] = exp_below_one(terms[q] - top); });
    const Vec scale = amount / sum;
    each([&](int q) INLINED { use(q, terms[q] * scale); });
  }
};

template <class Body>
INLINE void with_order(int order, Body body) {
  if (order == 2) body(Tones<2>{2});
  else if (order == 4) body(Tones<4>{4});
  else if (order == 8) body(Tones<8>{8});
  else body(Tones<0>{order});
}
