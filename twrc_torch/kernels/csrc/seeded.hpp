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
    phase(self.states.steps, [&](Index t) INLINED {
      const PerValue wanted = PerValue::of(self.of_systematic[t] * scale, self.of_parity[t] * scale);
      PerValue credit;
      self.sources[t] = Rule::sources(self.states.alphas[t], self.states.betas[t + 1],
                                      self.inputs[t], wanted, credit);
      self.of_systematic[t] = S::per_llr(credit.systematic);
      self.of_parity[t] = S::per_llr(credit.parity);
    });
  }

  // The adjoint of beta flows FORWARD, and that of alpha backward. Those are the `far` states.
  template <bool FORWARD>
  INLINE const States& far(Index t) const {
    return FORWARD ? states.betas[t + 1] : states.alphas[t];
  }

  template <bool FORWARD>
  INLINE Vec factor(Index t) const {
    return FORWARD ? states.beta_factors[t] : states.alpha_factors[t];
  }

  template <bool FORWARD>
  INLINE void flow(Index t, const States& adjoint, States& next, PerValue& credit) const {
    Rule::template flow<FORWARD>(far<!FORWARD>(t), far<FORWARD>(t), factor<FORWARD>(t), inputs[t],
                                 sources[t], adjoint, next, credit);
  }

  // Adds to a step's gradients, and multiplies the sums by `scale`.
  INLINE void add(Index t, const PerValue& credit, Vec scale) const {
    of_systematic[t] = (of_systematic[t] + S::per_llr(credit.systematic)) * scale;
    of_parity[t] = (of_parity[t] + S::per_llr(credit.parity)) * scale;
  }
};
