// The gradient of a max-log pass. Every maximum hands the gradient of its log to its largest terms.
#pragma once
#include "seeding.hpp"
#include "worker.hpp"

template <int USERS>
class TrellisGradient<USERS, true> {
  using T = Trellis<USERS, true>;
  using S = Seeding<USERS, true>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Labels = typename T::Labels;
  using PerValue = typename S::PerValue;
  static constexpr int VALUES = T::VALUES;
  const Index steps;
  const Array<States> alphas, betas;
  const Array<Labels> seeds;

  // Moves the gradient of log alpha (ALPHA) or log beta one step against its recursion.
  template <bool ALPHA>
  static INLINE void flow(const States& alpha, const States& beta, const Inputs& in,
                          const Labels& seeds, States& adjoint, PerValue& credit) {
    const States& source = ALPHA ? alpha : beta;
    const Labels gamma = T::branch_weights(in, source.scale());
    States next = {};
    UNROLL_BY(4) for (int fly = 0; fly < T::BUTTERFLIES; ++fly)
      UNROLL for (int end = 0; end < VALUES; ++end) {
        const auto start = [&](int i) INLINED { return ALPHA ? T::from(fly, i) : T::to(fly, i); };
        Vec terms[VALUES];
        UNROLL for (int i = 0; i < VALUES; ++i)
          terms[i] = source.weight[start(i)] *
                     gamma.at[T::input(fly, i, end)][T::parity(fly, i, end)];
        const int state = ALPHA ? T::to(fly, end) : T::from(fly, end);
        S::template share_out<VALUES>(terms, adjoint.weight[state]);
        UNROLL for (int i = 0; i < VALUES; ++i) {
          next.weight[start(i)] += terms[i];
          credit.systematic[T::input(fly, i, end)] += terms[i];
          credit.parity[T::parity(fly, i, end)] += terms[i];
        }
      }
    // A label is on VALUES^2 branches: one for each middle and oldest cell.
    UNROLL_BY(2) for (int u = 0; u < VALUES; ++u)
      UNROLL_BY(2) for (int p = 0; p < VALUES; ++p) {
        const auto ends = [&](int i) INLINED {
          const int middle = i / VALUES, oldest = i % VALUES;
          const int fly = (u ^ p ^ middle) * VALUES + middle;
          return Local<int, 2>{{T::from(fly, oldest), T::to(fly, u ^ middle ^ oldest)}};
        };
        Vec terms[T::BUTTERFLIES];
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          terms[i] = alpha.weight[ends(i)[0]] * beta.weight[ends(i)[1]];
        S::template share_out<T::BUTTERFLIES>(terms, seeds.at[u][p]);
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          next.weight[ALPHA ? ends(i)[0] : ends(i)[1]] += terms[i];
      }
    T::copy(next, adjoint);
  }

 public:
  INLINE TrellisGradient(Worker& worker, Index steps)
      : steps(steps), alphas(worker.array<States>(steps + 1)),
        betas(worker.array<States>(steps + 1)), seeds(worker.array<Labels>(steps)) {}

  HOT_LOOP void run(Array<Inputs> inputs, Array<Llrs<USERS>> of_systematic,
                    Array<Llrs<USERS>> of_parity) const {
    alphas[0] = betas[steps] = T::zero_state();
    for (Index t = 0, back = steps - 1; t < steps; ++t, --back) {
      T::template step<true>(alphas[t], inputs[t], alphas[t + 1]);
      T::template step<false>(betas[back + 1], inputs[back], betas[back]);
    }

    States adjoint = {};
    for (Index t = steps - 1; t >= 0; --t) {
      const States &alpha = alphas[t], &beta = betas[t + 1];
      const Inputs in = inputs[t];
      const PerValue outputs = PerValue::of(of_systematic[t], of_parity[t]);
      PerValue credit;
      const Labels seeded = S::seed(T::label_weights(alpha, beta), in, outputs, credit);
      flow<true>(alpha, beta, in, seeded, adjoint, credit);
      seeds[t] = seeded;
      of_systematic[t] = S::per_llr(credit.systematic);
      of_parity[t] = S::per_llr(credit.parity);
    }

    adjoint = {};
    for (Index t = 0; t < steps; ++t) {
      PerValue credit = {};
      flow<false>(alphas[t], betas[t + 1], inputs[t], seeds[t], adjoint, credit);
      of_systematic[t] += S::per_llr(credit.systematic);
      of_parity[t] += S::per_llr(credit.parity);
    }
  }
};
