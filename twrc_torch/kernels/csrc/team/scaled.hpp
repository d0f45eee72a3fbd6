// The weights of a trellis's states, times a power of two that is kept apart as an integer.
//
// As a row of a transfer matrix, they are those of all paths from one state to each of the states
// some steps later. Every row has its own exponent, so it keeps the whole range of trellis.hpp.
#pragma once
#include "trellis.hpp"

template <int USERS, bool MAX_LOG>
struct Scaled {
  using T = Trellis<USERS, MAX_LOG>;
  using States = typename T::States;
  using Matrix = Array<Scaled>;  // its rows
  static constexpr int STATES = T::STATES;
  States states;
  int exponent;

  static INLINE Scaled only(int state) {
    States unit = T::zero_state();
    const Vec weight = unit.weight[0];
    unrolled<STATES>([&](auto s) INLINED { unit.weight[s] = s == state ? weight : 0.f; });
    return {unit, -int(T::LOG2_SUM)};
  }

  // Returns the factor by which it rescaled the weights.
  template <bool FORWARD>
  INLINE Vec step(const typename T::Inputs& in) {
    States next;
    return take(next, T::template advance<FORWARD>(states, in, next));
  }

  // These weights as a row, times the matrix: alpha after its steps.
  INLINE Scaled times(Matrix matrix) const {
    Scaled from = *this;
    from.align(matrix);
    States sums = {};
    each<T::IN_REGISTERS>(STATES, [&](int i) INLINED {
      const States& row = matrix[i].states;
      unrolled<STATES>([&](auto j) INLINED {
        sums.weight[j] = T::plus(sums.weight[j], from.states.weight[i] * row.weight[j]);
      });
    });
    from.take(sums, T::rescaling(T::template total<STATES>(sums.weight)));
    return from;
  }

  // The matrix, times these weights as a column: beta before its steps.
  INLINE Scaled after(Matrix matrix) const {
    Scaled sums = *this;
    each<T::IN_REGISTERS>(STATES, [&](int i) INLINED {
      const States& row = matrix[i].states;
      Vec sum = 0.f;
      unrolled<STATES>([&](auto j) INLINED { sum = T::plus(sum, row.weight[j] * states.weight[j]); });
      sums.states.weight[i] = sum;
    });
    sums.align(matrix);
    sums.take(sums.states, T::rescaling(T::template total<STATES>(sums.states.weight)));
    return sums;
  }

 private:
  static constexpr int MANTISSA_BITS = 23, BIAS = 127, NOTHING = -(1 << 30);

  static INLINE int biased_exponent(Vec x) { return int(as_words(x) >> MANTISSA_BITS); }

  // Takes those weights, rescaled by the power of two in `factor`, which rounds nothing.
  INLINE Vec take(const States& weights, Vec factor) {
    const int power = biased_exponent(factor);
    factor = as_floats(Words(power) << MANTISSA_BITS);
    unrolled<STATES>([&](auto s) INLINED { states.weight[s] = weights.weight[s] * factor; });
    exponent -= power - BIAS;
    return factor;
  }

  // Moves the exponent of each row of the matrix into the weight of its state.
  INLINE void align(Matrix matrix) {
    const auto size_of = [&](int s) INLINED {
      const int own = biased_exponent(states.weight[s]), of_row = matrix[s].exponent;
      return own ? own + of_row : NOTHING;
    };
    int top = NOTHING;
    each<T::IN_REGISTERS>(STATES, [&](int s) INLINED { top = size_of(s) > top ? size_of(s) : top; });
    const int shift = top - (BIAS + int(T::LOG2_SUM));
    each<T::IN_REGISTERS>(STATES, [&](int s) INLINED {
      const int power = size_of(s) - shift;
      const Words mantissa = as_words(states.weight[s]) & ((1u << MANTISSA_BITS) - 1);
      states.weight[s] = power > 0 ? as_floats(Words(power) << MANTISSA_BITS | mantissa) : 0.f;
    });
    exponent += shift;
  }
};
