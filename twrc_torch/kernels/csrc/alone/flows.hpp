// Alpha, beta and their adjoints by one thread, in three sweeps.
//
// Stored states are most of the memory traffic. So one array serves both recursions: each sweep
// reads the states that the last one left, and replaces them by its own.
#pragma once
#include "log_map_gradient.hpp"
#include "max_log_gradient.hpp"
#include "worker.hpp"

template <int USERS, bool MAX_LOG>
class Flows {
  using T = Trellis<USERS, MAX_LOG>;
  using S = Seeding<USERS, MAX_LOG>;
  using Rule = Adjoints<USERS, MAX_LOG>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using PerValue = typename S::PerValue;
  using Logs = Array<Llrs<USERS>>;
  const Index steps;
  const Array<States> states;  // step t lies between entries t and t + 1
  const Array<Vec> factors;    // by which each step rescaled them
  const Array<typename T::Labels> sources;

  static HOT_LOOP void find_betas(const Flows self, Array<Inputs> inputs) {
    States beta = self.states[self.steps] = T::zero_state();
    UNROLL_BY(1) for (Index t = self.steps - 1; t >= 0; --t) {
      if constexpr (T::IN_REGISTERS) {
        self.factors[t] = T::template step<false>(beta, inputs[t], beta);
        T::copy(beta, self.states[t]);
      } else {
        self.factors[t] = T::template step<false>(self.states[t + 1], inputs[t], self.states[t]);
      }
    }
  }

  // FORWARD, alpha meets the stored betas, the outputs seed their steps, and the adjoint of beta
  // flows along. Backward, beta meets the stored alphas, and takes the adjoint of alpha along.
  template <bool FORWARD>
  static HOT_LOOP void sweep(const Flows self, Array<Inputs> inputs, Logs of_systematic,
                             Logs of_parity, Vec scale) {
    States adjoints[2] = {}, running = self.states[FORWARD ? 0 : self.steps] = T::zero_state();
    UNROLL_BY(1) for (Index i = 0; i < self.steps; ++i) {
      const Index t = FORWARD ? i : self.steps - 1 - i;
      const int now = T::IN_REGISTERS ? 0 : i % 2;
      const States& near = T::IN_REGISTERS ? running : self.states[t + !FORWARD];
      States& far = self.states[t + FORWARD];
      const Inputs in = inputs[t];
      PerValue credit = {};
      if (FORWARD) {
        const PerValue wanted = PerValue::of(of_systematic[t] * scale, of_parity[t] * scale);
        self.sources[t] = Rule::sources(near, far, in, wanted, credit);
      }
      Rule::template flow<FORWARD>(near, far, self.factors[t], in, self.sources[t], adjoints[now],
                                   adjoints[1 - now], credit);
      const Llrs<USERS> systematic = S::per_llr(credit.systematic);
      const Llrs<USERS> parity = S::per_llr(credit.parity);
      of_systematic[t] = FORWARD ? systematic : (of_systematic[t] + systematic) * scale;
      of_parity[t] = FORWARD ? parity : (of_parity[t] + parity) * scale;
      const Vec factor = T::template step<FORWARD>(near, in, T::IN_REGISTERS ? running : far);
      if (FORWARD) self.factors[t] = factor;
      if constexpr (T::IN_REGISTERS) {
        T::copy(adjoints[1], adjoints[0]);
        if (FORWARD) T::copy(running, far);
      }
    }
  }

 public:
  INLINE Flows(Worker& worker, Index steps)
      : steps(steps), states(worker.array<States>(steps + 1)), factors(worker.array<Vec>(steps)),
        sources(worker.array<typename T::Labels>(steps)) {}

  // Replaces the gradients of the outputs by those of the inputs. In between, they are multiplied
  // by `inward`, which `outward` undoes.
  INLINE void run(Array<Inputs> inputs, Logs of_systematic, Logs of_parity, Vec inward,
                  Vec outward) const {
    find_betas(*this, inputs);
    sweep<true>(*this, inputs, of_systematic, of_parity, inward);
    sweep<false>(*this, inputs, of_systematic, of_parity, outward);
  }
};
