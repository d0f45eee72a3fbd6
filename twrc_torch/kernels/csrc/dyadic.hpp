// The XOR classes of many tones, without an exponential for each pair.
//
// Off the diagonal, a pair's likelihood is a product a(q1) b(q2). A class is then a dyadic
// convolution, the sum over q of a(q) b(q xor c). The two strongest tones may stand any distance above
// the rest, so their pairs are added as logs. The rest are multiplied out as probabilities. No
// term is negative, so the sums are as accurate as their terms, which a fast transform's are not.
#pragma once
#include "per_symbol.hpp"

constexpr int FEWEST_CONVOLVED = 32;

// Moves item q to q xor `by`, which differs from lane to lane.
INLINE void xor_shuffle(Array<Vec> items, int order, Ints by) {
  UNROLL_BY(1) for (int bit = 1; bit < order; bit *= 2) {
    const auto swaps = (by & bit) != 0;
    for (int pair = 0; pair < order / 2; ++pair) {
      const int q = pair + (pair & -bit);
      const Vec low = items[q], high = items[q + bit];
      items[q] = swaps ? high : low, items[q + bit] = swaps ? low : high;
    }
  }
}

// Calls use(c, the sum over q of a[q] b[q xor c]).
template <class Use>
INLINE void convolve(Array<Vec> a, Array<Vec> b, int order, Use use) {
  constexpr int SUMS = 8, TILE = 4;
  UNROLL_BY(1) for (int c = 0; c < order; c += SUMS) {
    Vec sums[SUMS] = {};
    UNROLL_BY(1) for (int q = 0; q < order; q += TILE)
      UNROLL for (int half = 0; half < SUMS; half += TILE) {
        const Array<Vec> own = a + q, other = b + (q ^ c ^ half);
        UNROLL for (int i = 0; i < TILE; ++i)
          UNROLL for (int j = 0; j < TILE; ++j) sums[half + j] += own[i] * other[i ^ j];
      }
    UNROLL for (int j = 0; j < SUMS; ++j) use(c + j, sums[j]);
  }
}

// Writes every class but 0, less the power of the two strongest tones, and spoils the terms.
// Returns the lanes in which underflow may have mattered, as when a third tone is strong too.
static HOT_LOOP Ints convolved_classes(Array<Vec> power, Array<Vec> first, Array<Vec> second,
                                       int order, Array<Vec> out) {
  constexpr float GONE = -1e37f, RANGE = 60.f;
  const auto strongest = [&](Ints& where) INLINED {
    Vec top = power[0];
    where = Ints{};
    for (int q = 1; q < order; ++q)
      where = power[q] > top ? Ints{} + q : where, top = vmax(top, power[q]);
    return top;
  };
  const auto log_sum = [](Vec a, Vec b, Vec c) INLINED {
    const Vec top = vmax(vmax(a, b), c);
    const Vec sum = exp_below_one(a - top) + exp_below_one(b - top) + exp_below_one(c - top);
    return top + vlog2(sum) * LN_2;
  };

  // Renumbering all tones by one XOR changes no class, so each in turn becomes tone 0 and leaves.
  Ints where;
  const Vec largest = strongest(where);
  Vec runner_up, own = largest;
  UNROLL_BY(1) for (int rank = 0; rank < 2; ++rank) {
    xor_shuffle(power, order, where), xor_shuffle(first, order, where);
    xor_shuffle(second, order, where);
    const Vec as_first = first[0], as_second = second[0];
    power[0] = splat(GONE);
    const Vec next = strongest(where);
    if (!rank) runner_up = next;
    for (int c = 1; c < order; ++c) {
      const Vec both = (own - largest) + (power[c] - runner_up);
      out[c] = log_sum(both + (as_first + second[c]), both + (first[c] + as_second),
                       rank ? out[c] : splat(GONE));
    }
    own = next;
  }

  const auto to_weights = [&](Array<Vec> term) INLINED {
    Vec top = splat(GONE);
    for (int q = 0; q < order; ++q) top = vmax(top, term[q] += power[q] - own);
    for (int q = 0; q < order; ++q) term[q] = exp_below_one(term[q] - top);
    return top;
  };
  const Vec scale = ((own - largest) + (own - runner_up)) + (to_weights(first) + to_weights(second));
  Vec least = scale;
  convolve(first, second, order, [&](int c, Vec sum) INLINED {
    if (c) least = vmin(least, out[c] = log_add_exp(out[c], scale + vlog(sum + TINY)));
  });
  return scale - least > RANGE;
}
