// The gradient of a log-MAP pass.
//
// Alpha and beta are linear in themselves, and so their adjoints, the gradients of the weights and
// not of their logs, follow the opposite recursion with a source added at every step:
//
//     A_t(s) = sum over the branches s -> s' of  gamma A_t+1(s') + source(label) beta_t+1(s')
//
// Range: the adjoint of a weight w is at most the sum of all the outputs' gradients, divided by w.
// Those are scaled to add up to TOTAL, and a weight below LEAST has no adjoint, so none overflows.
// LEAST is more than 100 nats below the best state.
#pragma once
#include "seeding.hpp"

template <int USERS>
struct Adjoints<USERS, false> {
  using T = Trellis<USERS, false>;
  using S = Seeding<USERS, false>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Labels = typename T::Labels;
  using PerValue = typename S::PerValue;
  static constexpr int VALUES = T::VALUES;
  static constexpr float LEAST = T::IN_REGISTERS ? TINY : 0x1p-90f, TOTAL = LEAST * 0x1p123f;

  // The gradient of each label's weight. Also credits the step's own inputs.
  static INLINE Labels sources(const States& alpha, const States& beta, const Inputs& in,
                               const PerValue& wanted, PerValue& credit) {
    const Labels sums = T::label_weights(alpha, beta);
    Labels out = S::seed(sums, in, wanted, credit);
    UNROLL for (int u = 0; u < VALUES; ++u)
      UNROLL for (int p = 0; p < VALUES; ++p) out.at[u][p] /= sums.at[u][p] + LEAST;
    return out;
  }

  // Takes the adjoint of `far` across a step, in the direction of `near`: that of beta FORWARD, and
  // that of alpha backward. `factor` rescaled that step of `far`.
  template <bool FORWARD, bool WITH_SOURCES = true>
  static INLINE void flow(const States& near, const States& far, Vec factor, const Inputs& in,
                          const Labels& sources, const States& __restrict adjoint,
                          States& __restrict next, PerValue& credit) {
    const Labels gamma = T::branch_weights(in, factor);
    Labels crossing;
    T::each_butterfly([&](auto fly, bool is_first) INLINED {
      UNROLL for (int end = 0; end < VALUES; ++end) {
        const int state = FORWARD ? T::to(fly, end) : T::from(fly, end);
        Vec carried, fed;
        UNROLL for (int i = 0; i < VALUES; ++i) {
          const int start = FORWARD ? T::from(fly, i) : T::to(fly, i);
          const int u = T::input(fly, i, end), p = T::parity(fly, i, end);
          const auto add = [](bool starts, Vec& sum, Vec x) INLINED { sum = starts ? x : sum + x; };
          add(i == 0, carried, gamma.at[u][p] * adjoint.weight[start]);
          add(i == 0, fed, sources.at[u][p] * near.weight[start]);
          add(is_first && end == 0, crossing.at[u][p], far.weight[state] * adjoint.weight[start]);
        }
        const Vec arriving = WITH_SOURCES ? carried + fed : carried;
        next.weight[state] = far.weight[state] > LEAST ? arriving : Vec{};
      }
    });
    UNROLL for (int u = 0; u < VALUES; ++u)
      UNROLL for (int p = 0; p < VALUES; ++p) {
        const Vec gradient = gamma.at[u][p] * crossing.at[u][p];
        credit.systematic[u] += gradient, credit.parity[p] += gradient;
      }
  }

  // Between the adjoint of some weights and the gradient of their logs.
  static INLINE States from_logs(States gradient, const States& of) {
    unrolled<T::STATES>([&](auto s) INLINED {
      gradient.weight[s] = of.weight[s] > LEAST ? gradient.weight[s] / of.weight[s] : Vec{};
    });
    return gradient;
  }
  static INLINE States to_logs(States adjoint, const States& of) {
    unrolled<T::STATES>([&](auto s) INLINED { adjoint.weight[s] *= of.weight[s]; });
    return adjoint;
  }
};
