// The gradient of one BCJR pass, from its inputs alone.
//
// Every log-sum in the pass hands its gradient to its terms in proportion to their shares of the
// sum. An extrinsic output seeds the branches of its step. From there the gradient of log alpha
// flows backward through the alpha recursion and that of log beta forward through the beta
// recursion, and each branch that they cross credits its input and parity values. Shares lie in
// [0, 1], so nothing can overflow. Rescaling needs no gradient: the flows sum to zero at each step.
#pragma once
#include "trellis.hpp"
#include "worker.hpp"

template <int USERS, bool MAX_LOG>
class TrellisGradient {
  using T = Trellis<USERS, MAX_LOG>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Labels = typename T::Labels;
  static constexpr int VALUES = T::VALUES;
  const Index steps;
  const Array<States> alphas, betas;
  const Array<Labels> seeds;

  struct PerValue {
    Vec systematic[VALUES], parity[VALUES];
  };

  // Replaces terms by their shares of `amount`. In max-log the largest terms take it all.
  template <int N>
  static INLINE void share_out(Vec* terms, Vec amount) {
    if (MAX_LOG) {
      const Vec top = T::template total<N>(terms);
      UNROLL for (int i = 0; i < N; ++i) terms[i] = terms[i] == top ? splat(1.f) : Vec{};
    }
    Vec sum = splat(TINY);
    UNROLL for (int i = 0; i < N; ++i) sum += terms[i];
    const Vec inverse = 1.f / sum;
    UNROLL for (int i = 0; i < N; ++i) terms[i] = amount * vmin(terms[i] * inverse, splat(1.f));
  }

  // The gradient that a step's outputs give to each label; also credits the step's own inputs.
  static INLINE Labels seed(const Labels& sums, const Inputs& in, const PerValue& wanted,
                            PerValue& credit) {
    Labels seeds = {};
    credit = {};
    UNROLL for (int value = 0; value < VALUES; ++value) {
      Vec by_parity[VALUES], by_input[VALUES];
      UNROLL for (int other = 0; other < VALUES; ++other) {
        by_parity[other] = sums.at[value][other] * in.parity[other];
        by_input[other] = sums.at[other][value] * in.systematic[other];
      }
      share_out<VALUES>(by_parity, wanted.systematic[value]);
      share_out<VALUES>(by_input, wanted.parity[value]);
      UNROLL for (int other = 0; other < VALUES; ++other) {
        seeds.at[value][other] += by_parity[other], credit.parity[other] += by_parity[other];
        seeds.at[other][value] += by_input[other], credit.systematic[other] += by_input[other];
      }
    }
    return seeds;
  }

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
        share_out<VALUES>(terms, adjoint.weight[ALPHA ? T::to(fly, end) : T::from(fly, end)]);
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
        share_out<T::BUTTERFLIES>(terms, seeds.at[u][p]);
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          next.weight[ALPHA ? ends(i)[0] : ends(i)[1]] += terms[i];
      }
    T::copy(next, adjoint);
  }

  // An output log P(v) / P(0) passes its gradient to value v, and the opposite to value 0.
  static INLINE void per_value(const Llrs<USERS>& of_llrs, Vec* of_values) {
    of_values[0] = Vec{};
    UNROLL for (int v = 1; v < VALUES; ++v) of_values[0] -= of_values[v] = of_llrs.of[v - 1];
  }

  static INLINE Llrs<USERS> per_llr(const Vec* of_values) {
    return Llrs<USERS>::made_of([&](int v) INLINED { return of_values[v + 1]; });
  }

 public:
  INLINE TrellisGradient(Worker& worker, Index steps)
      : steps(steps), alphas(worker.array<States>(steps + 1)),
        betas(worker.array<States>(steps + 1)), seeds(worker.array<Labels>(steps)) {}

  // Replaces the gradients of the pass's outputs by those of its inputs.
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
      PerValue outputs, credit;
      per_value(of_systematic[t], outputs.systematic);
      per_value(of_parity[t], outputs.parity);
      const Labels seeded = seed(T::label_weights(alpha, beta), in, outputs, credit);
      flow<true>(alpha, beta, in, seeded, adjoint, credit);
      seeds[t] = seeded;
      of_systematic[t] = per_llr(credit.systematic);
      of_parity[t] = per_llr(credit.parity);
    }

    adjoint = {};
    for (Index t = 0; t < steps; ++t) {
      PerValue credit = {};
      flow<false>(alphas[t], betas[t + 1], inputs[t], seeds[t], adjoint, credit);
      of_systematic[t] += per_llr(credit.systematic);
      of_parity[t] += per_llr(credit.parity);
    }
  }
};
