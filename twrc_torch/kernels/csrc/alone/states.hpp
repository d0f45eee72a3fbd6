// Alpha and beta at every step of a trellis, for its gradient.
#pragma once
#include "trellis.hpp"
#include "worker.hpp"

template <int USERS, bool MAX_LOG>
struct AllStates {
  using T = Trellis<USERS, MAX_LOG>;
  const Index steps;
  const Array<typename T::States> alphas, betas;  // step t lies between entries t and t + 1
  const Array<Vec> alpha_factors, beta_factors;   // that rescaled each step

  INLINE AllStates(Worker& worker, Index steps)
      : steps(steps), alphas(worker.array<typename T::States>(steps + 1)),
        betas(worker.array<typename T::States>(steps + 1)), alpha_factors(worker.array<Vec>(steps)),
        beta_factors(worker.array<Vec>(steps)) {}

  HOT_LOOP void find(Array<typename T::Inputs> inputs) const {
    const AllStates self = *this;  // a copy, which no store can alias
    self.alphas[0] = self.betas[self.steps] = T::zero_state();
    UNROLL_BY(1) for (Index t = 0, u = self.steps - 1; t < self.steps; ++t, --u) {
      self.alpha_factors[t] = T::template step<true>(self.alphas[t], inputs[t], self.alphas[t + 1]);
      self.beta_factors[u] = T::template step<false>(self.betas[u + 1], inputs[u], self.betas[u]);
    }
  }
};
