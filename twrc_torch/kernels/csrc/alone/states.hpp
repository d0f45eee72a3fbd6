// Alpha and beta at every step of a trellis, for its gradient.
#pragma once
#include "trellis.hpp"
#include "worker.hpp"

template <int USERS, bool MAX_LOG>
class AllStates {
  using T = Trellis<USERS, MAX_LOG>;
  using States = typename T::States;
  const Index steps;
  const Array<States> alphas, betas;  // step t lies between entries t and t + 1
  const Array<Vec> alpha_factors, beta_factors;

 public:
  INLINE AllStates(Worker& worker, Index steps)
      : steps(steps), alphas(worker.array<States>(steps + 1)), betas(worker.array<States>(steps + 1)),
        alpha_factors(worker.array<Vec>(steps)), beta_factors(worker.array<Vec>(steps)) {}

  // The size of an array that has a place for each step.
  INLINE Index places() const { return steps; }

  // A phase that calls body(at) on every step.
  template <class Body>
  INLINE void each_step(Body body) const {
    phase(steps, [&](Index t) INLINED { body(At{t, t}); });
  }

  // What enters a step in that direction: alpha before it, or beta after it.
  INLINE const States& entering(bool forward, At at) const {
    return forward ? alphas[at.t] : betas[at.t + 1];
  }

  // By which the step rescaled that recursion.
  INLINE Vec factor(bool forward, At at) const {
    return (forward ? alpha_factors : beta_factors)[at.t];
  }

  HOT_LOOP void find(Array<typename T::Inputs> inputs) const {
    const AllStates self = *this;  // a copy, which no store can alias
    self.alphas[0] = self.betas[self.steps] = T::zero_state();
    UNROLL_BY(1) for (Index t = 0, u = self.steps - 1; t < self.steps; ++t, --u) {
      self.alpha_factors[t] = T::template step<true>(self.alphas[t], inputs[t], self.alphas[t + 1]);
      self.beta_factors[u] = T::template step<false>(self.betas[u + 1], inputs[u], self.betas[u]);
    }
  }
};
