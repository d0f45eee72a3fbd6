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
        next.weight[state] = far.weight[state] > LEAST ? carried + fed : Vec{};
      }
    });
    UNROLL for (int u = 0; u < VALUES; ++u)
      UNROLL for (int p = 0; p < VALUES; ++p) {
        const Vec gradient = gamma.at[u][p] * crossing.at[u][p];
        credit.systematic[u] += gradient, credit.parity[p] += gradient;
      }
  }
};

template <int USERS>
class TrellisGradient<USERS, false> : Adjoints<USERS> {
  using Base = Adjoints<USERS>;
  using typename Base::Inputs, typename Base::Labels, typename Base::PerValue;
  using typename Base::S, typename Base::States, typename Base::T;
  using Logs = Array<Llrs<USERS>>;
  const Index steps;
  const Array<States> alphas, betas;  // at the edges of the steps
  const Array<Vec> alpha_factors, beta_factors;  // that rescaled each step
  const Array<Labels> sources;

  HOT_LOOP void recurse(Array<Inputs> inputs) const {
    const TrellisGradient self = *this;  // a copy, which no store can alias
    self.alphas[0] = self.betas[self.steps] = T::zero_state();
    UNROLL_BY(1) for (Index t = 0, u = self.steps - 1; t < self.steps; ++t, --u) {
      self.alpha_factors[t] = T::template step<true>(self.alphas[t], inputs[t], self.alphas[t + 1]);
      self.beta_factors[u] = T::template step<false>(self.betas[u + 1], inputs[u], self.betas[u]);
    }
  }

  HOT_LOOP void seed(Array<Inputs> inputs, Logs of_systematic, Logs of_parity, Vec scale) const {
    const TrellisGradient self = *this;
    phase(self.steps, [&](Index t) INLINED {
      const PerValue wanted = PerValue::of(of_systematic[t] * scale, of_parity[t] * scale);
      PerValue credit;
      self.sources[t] = Base::sources(self.alphas[t], self.betas[t + 1], inputs[t], wanted, credit);
      of_systematic[t] = S::per_llr(credit.systematic), of_parity[t] = S::per_llr(credit.parity);
    });
  }

  // Adds the credits of one adjoint, and multiplies the sums by `scale`.
  template <bool FORWARD>
  HOT_LOOP void sweep(Array<Inputs> inputs, Logs of_systematic, Logs of_parity, Vec scale) const {
    const TrellisGradient self = *this;
    States adjoints[2] = {};
    UNROLL_BY(1) for (Index i = 0; i < self.steps; ++i) {
      const Index t = FORWARD ? i : self.steps - 1 - i;
      const States &alpha = self.alphas[t], &beta = self.betas[t + 1];
      const int now = T::IN_REGISTERS ? 0 : i % 2;
      PerValue credit = {};
      Base::template flow<FORWARD>(FORWARD ? alpha : beta, FORWARD ? beta : alpha,
                                   FORWARD ? self.beta_factors[t] : self.alpha_factors[t], inputs[t],
                                   self.sources[t], adjoints[now], adjoints[1 - now], credit);
      if constexpr (T::IN_REGISTERS) T::copy(adjoints[1], adjoints[0]);
      of_systematic[t] = (of_systematic[t] + S::per_llr(credit.systematic)) * scale;
      of_parity[t] = (of_parity[t] + S::per_llr(credit.parity)) * scale;
    }
  }

 public:
  INLINE TrellisGradient(Worker& worker, Index steps)
      : steps(steps), alphas(worker.array<States>(steps + 1)), betas(worker.array<States>(steps + 1)),
        alpha_factors(worker.array<Vec>(steps)), beta_factors(worker.array<Vec>(steps)),
        sources(worker.array<Labels>(steps)) {}

  INLINE void run(Array<Inputs> inputs, Logs of_systematic, Logs of_parity) const {
    const Vec total = 0x1p-90f + summed(steps, [=](Index t) INLINED {
      return of_systematic[t].size() + of_parity[t].size();
    });
    recurse(inputs);
    seed(inputs, of_systematic, of_parity, Base::TOTAL / total);
    sweep<false>(inputs, of_systematic, of_parity, splat(1.f));
    sweep<true>(inputs, of_systematic, of_parity, total * (1 / Base::TOTAL));
  }
};
