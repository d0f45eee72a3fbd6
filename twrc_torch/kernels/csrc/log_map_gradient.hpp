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
#include "phases.hpp"
#include "seeding.hpp"
#include "worker.hpp"

template <int USERS>
struct Adjoints {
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
  template <bool FORWARD>
  static INLINE void flow(const States& near, const States& far, Vec factor, const Inputs& in,
                          const Labels& sources, const States& __restrict adjoint,
                          States& __restrict next, PerValue& credit) {
    const Labels gamma = T::branch_weights(in, factor);
    const Labels crossing = T::label_weights(FORWARD ? adjoint : far, FORWARD ? far : adjoint);
    UNROLL for (int u = 0; u < VALUES; ++u)
      UNROLL for (int p = 0; p < VALUES; ++p) {
        const Vec gradient = gamma.at[u][p] * crossing.at[u][p];
        credit.systematic[u] += gradient, credit.parity[p] += gradient;
      }
    unrolled<T::BUTTERFLIES>([&](auto fly) INLINED {
      UNROLL for (int end = 0; end < VALUES; ++end) {
        Vec sum;
        UNROLL for (int i = 0; i < VALUES; ++i) {
          const int start = FORWARD ? T::from(fly, i) : T::to(fly, i);
          const int u = T::input(fly, i, end), p = T::parity(fly, i, end);
          const Vec fed = sources.at[u][p] * near.weight[start];
          sum = (i ? sum + fed : fed) + gamma.at[u][p] * adjoint.weight[start];
        }
        const int state = FORWARD ? T::to(fly, end) : T::from(fly, end);
        next.weight[state] = far.weight[state] > LEAST ? sum : Vec{};
      }
    });
  }
};

template <int USERS>
class TrellisGradient<USERS, false> : Adjoints<USERS> {
  using Base = Adjoints<USERS>;
  using typename Base::Inputs, typename Base::Labels, typename Base::PerValue;
  using typename Base::S, typename Base::States, typename Base::T;
  using Logs = Array<Llrs<USERS>>;
  const Index steps;
  // Of the recursion that runs against the present sweep, which leaves its own in their place.
  const Array<States> stored;
  const Array<Vec> factors;
  const Array<Labels> sources;

  template <bool FORWARD>
  HOT_LOOP void sweep(Array<Inputs> inputs, Logs of_systematic, Logs of_parity, Vec scale) const {
    const TrellisGradient self = *this;  // a copy, which no store can alias
    States near = T::zero_state(), adjoint = {};
    UNROLL_BY(1) for (Index i = 0; i < self.steps; ++i) {
      const Index t = FORWARD ? i : self.steps - 1 - i;
      const Inputs in = inputs[t];
      States& far = self.stored[t];
      PerValue credit = {};
      if constexpr (!FORWARD) {
        const PerValue wanted = PerValue::of(of_systematic[t] * scale, of_parity[t] * scale);
        self.sources[t] = Base::sources(far, near, in, wanted, credit);
      }
      States next = {};
      Base::template flow<FORWARD>(near, far, self.factors[t], in, self.sources[t], adjoint, next,
                                   credit);
      T::copy(next, adjoint);
      if constexpr (FORWARD) {
        of_systematic[t] = (of_systematic[t] + S::per_llr(credit.systematic)) * scale;
        of_parity[t] = (of_parity[t] + S::per_llr(credit.parity)) * scale;
        T::template step<true>(near, in, next);
      } else {
        of_systematic[t] = S::per_llr(credit.systematic);
        of_parity[t] = S::per_llr(credit.parity);
        T::copy(near, far);
        self.factors[t] = T::template step<false>(near, in, next);
      }
      T::copy(next, near);
    }
  }

  HOT_LOOP void store_alphas(Array<Inputs> inputs) const {
    const TrellisGradient self = *this;
    States alpha = T::zero_state();
    UNROLL_BY(1) for (Index t = 0; t < self.steps; ++t) {
      T::copy(alpha, self.stored[t]);
      self.factors[t] = T::template step<true>(T::IN_REGISTERS ? alpha : self.stored[t], inputs[t], alpha);
    }
  }

 public:
  INLINE TrellisGradient(Worker& worker, Index steps)
      : steps(steps), stored(worker.array<States>(steps)), factors(worker.array<Vec>(steps)),
        sources(worker.array<Labels>(steps)) {}

  INLINE void run(Array<Inputs> inputs, Logs of_systematic, Logs of_parity) const {
    const Vec total = 0x1p-90f + summed(steps, [=](Index t) INLINED {
      return of_systematic[t].size() + of_parity[t].size();
    });
    store_alphas(inputs);
    sweep<false>(inputs, of_systematic, of_parity, Base::TOTAL / total);
    sweep<true>(inputs, of_systematic, of_parity, total * (1 / Base::TOTAL));
  }
};
