// The gradient of one BCJR pass, from its inputs alone.
//
// An extrinsic output seeds the branches of its step. From there the gradient of alpha flows
// backward through the alpha recursion and that of beta forward through the beta recursion, and
// each branch that they cross credits its input and parity values. Rescaling needs no gradient,
// since it changes no output.
#pragma once
#include "sweeps.hpp"

template <int USERS, bool MAX_LOG>
class TrellisGradient {
  using T = Trellis<USERS, MAX_LOG>;
  using Logs = Array<Llrs<USERS>>;
  const Index steps;
  const AllStates<USERS, MAX_LOG> states;
  const Array<typename T::Labels> sources;
  const Sweeps<USERS, MAX_LOG> sweeps;

 public:
  INLINE TrellisGradient(Worker& worker, Index steps)
      : steps(steps), states(worker, steps),
        sources(worker.array<typename T::Labels>(states.places())), sweeps(worker, steps) {}

  // Replaces the gradients of the pass's outputs by those of its inputs.
  INLINE void run(Array<typename T::Inputs> inputs, Logs of_systematic, Logs of_parity) const {
    constexpr float TOTAL = Adjoints<USERS, MAX_LOG>::TOTAL;
    const Vec total = 0x1p-90f + summed(steps, [=](Index t) INLINED {
      return of_systematic[t].size() + of_parity[t].size();
    });
    const SeededPass<USERS, MAX_LOG> pass{states, inputs, sources, of_systematic, of_parity};
    states.find(inputs);
    pass.seed(TOTAL / total);
    sweeps.run(pass, total * (1 / TOTAL));
  }
};
