// What the gradients of log-MAP and of max-log share; see trellis_gradient.hpp.
#pragma once
#include "trellis.hpp"

// Gradients here are those of logs.
template <int USERS, bool MAX_LOG>
struct Seeding {
  using T = Trellis<USERS, MAX_LOG>;
  using Labels = typename T::Labels;
  static constexpr int VALUES = T::VALUES;

  struct PerValue {
    Vec systematic[VALUES], parity[VALUES];

    // An output log P(v) / P(0) passes its gradient to value v, and the opposite to value 0.
    static INLINE PerValue of(const Llrs<USERS>& systematic, const Llrs<USERS>& parity) {
      PerValue out = {};
      UNROLL for (int v = 1; v < VALUES; ++v) {
        out.systematic[0] -= out.systematic[v] = systematic.of[v - 1];
        out.parity[0] -= out.parity[v] = parity.of[v - 1];
      }
      return out;
    }
  };

  static INLINE Llrs<USERS> per_llr(const Vec* of_values) {
    return Llrs<USERS>::made_of([&](int v) INLINED { return of_values[v + 1]; });
  }

  // Replaces terms by their shares of `amount`. In max-log the largest terms take it all.
  template <int N>
  static INLINE void share_out(Vec* terms, Vec amount) {
    if (MAX_LOG) {
      const Vec top = T::template total<N>(terms);
      UNROLL for (int i = 0; i < N; ++i) terms[i] = terms[i] == top ? splat(1.f) : Vec{};
    }
    Vec sum = splat(TINY);
    UNROLL for (int i = 0; i < N; ++i) sum += terms[i];
    const Vec inverse = 1.f / sum;
    UNROLL for (int i = 0; i < N; ++i) terms[i] = amount * (terms[i] * inverse);
  }

  // The gradient that a step's outputs give to each label; also credits the step's own inputs.
  static INLINE Labels seed(const Labels& sums, const typename T::Inputs& in,
                            const PerValue& wanted, PerValue& credit) {
    Labels seeds = {};
    credit = {};
    UNROLL for (int value = 0; value < VALUES; ++value) {
      Vec by_parity[VALUES], by_input[VALUES];
      UNROLL for (int other = 0; other < VALUES; ++other) {
        by_parity[other] = sums.at[value][other] * in.parity[other];
        by_input[other] = sums.at[other][value] * in.systematic[other];
      }
      share_out<VALUES>(by_parity, wanted.systematic[value]);
      share_out<VALUES>(by_input, wanted.parity[value]);
      UNROLL for (int other = 0; other < VALUES; ++other) {
        seeds.at[value][other] += by_parity[other], credit.parity[other] += by_parity[other];
        seeds.at[other][value] += by_input[other], credit.systematic[other] += by_input[other];
      }
    }
    return seeds;
  }
};

// How the adjoints of alpha and beta start and flow. Each kind of sum has its own.
template <int USERS, bool MAX_LOG>
struct Adjoints;
