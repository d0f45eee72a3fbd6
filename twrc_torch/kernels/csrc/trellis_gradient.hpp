// The gradient of one BCJR pass, from its inputs alone.
//
// An extrinsic output seeds the branches of its step. From there the gradient of alpha flows
// backward through the alpha recursion and that of beta forward through the beta recursion, and
// each branch that they cross credits its input and parity values. Rescaling needs no gradient,
// since it changes no output.
#pragma once
#include "flows.hpp"

template <int USERS, bool MAX_LOG>
class TrellisGradient {
  using T = Trellis<USERS, MAX_LOG>;
  using Logs = Array<Llrs<USERS>>;
  const Index steps;
  const Flows<USERS, MAX_LOG> flows;

 public:
  INLINE TrellisGradient(Worker& worker, Index steps) : steps(steps), flows(worker, steps) {}

  // Replaces the gradients of the pass's outputs by those of its inputs.
  INLINE void run(Array<typename T::Inputs> inputs, Logs of_systematic, Logs of_parity) const {
    constexpr float TOTAL = Adjoints<USERS, MAX_LOG>::TOTAL;
    const Vec total = 0x1p-90f + summed(steps, [=](Index t) INLINED {
      return of_systematic[t].size() + of_parity[t].size();
    });
    flows.run(inputs, of_systematic, of_parity, TOTAL / total, total * (1 / TOTAL));
  }
};
