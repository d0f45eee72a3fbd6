// The two adjoint recursions of a trellis's gradient, each from one end to the other.
#pragma once
#include "seeded.hpp"

template <int USERS, bool MAX_LOG>
class Sweeps {
  using Pass = SeededPass<USERS, MAX_LOG>;
  using T = typename Pass::T;

  template <bool FORWARD>
  static HOT_LOOP void sweep(const Pass pass, Vec scale) {
    const Index steps = pass.states.places();
    typename T::States adjoints[2] = {};
    UNROLL_BY(1) for (Index i = 0; i < steps; ++i) {
      const Index t = FORWARD ? i : steps - 1 - i;
      const int now = T::IN_REGISTERS ? 0 : i % 2;
      typename Pass::PerValue credit = {};
      pass.template flow<FORWARD>({t, t}, adjoints[now], adjoints[1 - now], credit);
      if constexpr (T::IN_REGISTERS) T::copy(adjoints[1], adjoints[0]);
      pass.add(t, credit, scale);
    }
  }

 public:
  INLINE Sweeps(Worker&, Index) {}

  // Adds the credits of both adjoints to the pass's gradients, and multiplies the sums by `scale`.
  INLINE void run(const Pass& pass, Vec scale) const {
    sweep<false>(pass, splat(1.f));
    sweep<true>(pass, scale);
  }
};
