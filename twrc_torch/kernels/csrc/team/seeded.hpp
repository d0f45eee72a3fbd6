// A BCJR pass whose gradient is under way: its states are known, and its adjoints are still to flow.
#pragma once
#include "log_map_gradient.hpp"
#include "max_log_gradient.hpp"
#include "states.hpp"

template <int USERS, bool MAX_LOG>
struct SeededPass {
  using T = Trellis<USERS, MAX_LOG>;
  using S = Seeding<USERS, MAX_LOG>;
  using Rule = Adjoints<USERS, MAX_LOG>;
  using States = typename T::States;
  using PerValue = typename S::PerValue;
  const AllStates<USERS, MAX_LOG> states;
  const Array<typename T::Inputs> inputs;
  const Array<typename T::Labels> sources;
  const Array<Llrs<USERS>> of_systematic, of_parity;

  // Replaces the gradients of the outputs, times `scale`, by what they credit to their own steps.
  HOT_LOOP void seed(Vec scale) const {
    const SeededPass self = *this;  // a copy, which no store can alias
    self.states.each_step([&](At at) INLINED {
      const PerValue wanted =
          PerValue::of(self.of_systematic[at.t] * scale, self.of_parity[at.t] * scale);
      PerValue credit;
      self.sources[at.place] =
          Rule::sources(self.states.entering(true, at), self.states.entering(false, at),
                        self.inputs[at.t], wanted, credit);
      self.of_systematic[at.t] = S::per_llr(credit.systematic);
      self.of_parity[at.t] = S::per_llr(credit.parity);
    });
  }

  // The adjoint of beta flows FORWARD across a step, and that of alpha backward.
  template <bool FORWARD>
  INLINE void flow(At at, const States& adjoint, States& next, PerValue& credit) const {
    Rule::template flow<FORWARD>(states.entering(FORWARD, at), states.entering(!FORWARD, at),
                                 states.factor(!FORWARD, at), inputs[at.t], sources[at.place],
                                 adjoint, next, credit);
  }

  // Adds to a step's gradients, and multiplies the sums by `scale`.
  INLINE void add(Index t, const PerValue& credit, Vec scale) const {
    const Llrs<USERS> systematic = of_systematic[t] + S::per_llr(credit.systematic);
    const Llrs<USERS> parity = of_parity[t] + S::per_llr(credit.parity);
    of_systematic[t] = systematic * scale, of_parity[t] = parity * scale;
  }
};
