// The gradient of a max-log pass. Every maximum hands the gradient of its log to its largest terms.
#pragma once
#include "seeding.hpp"

template <int USERS>
struct Adjoints<USERS, true> {
  using T = Trellis<USERS, true>;
  using S = Seeding<USERS, true>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Labels = typename T::Labels;
  using PerValue = typename S::PerValue;
  static constexpr int VALUES = T::VALUES;
  static constexpr float TOTAL = 1;

  // Each is as for log-MAP, but adjoints are the gradients of logs.
  static INLINE Labels sources(const States& alpha, const States& beta, const Inputs& in,
                               const PerValue& wanted, PerValue& credit) {
    return S::seed(T::label_weights(alpha, beta), in, wanted, credit);
  }
  static INLINE const States& from_logs(const States& gradient, const States&) { return gradient; }
  static INLINE const States& to_logs(const States& adjoint, const States&) { return adjoint; }

  template <bool FORWARD, bool WITH_SOURCES = true>
  static INLINE void flow(const States& near, const States& far, Vec, const Inputs& in,
                          const Labels& sources, const States& __restrict adjoint,
                          States& __restrict next, PerValue& credit) {
    constexpr bool ALPHA = !FORWARD;
    const States &alpha = ALPHA ? far : near, &beta = ALPHA ? near : far;
    const Labels gamma = T::branch_weights(in, far.scale());
    next = {};
    UNROLL_BY(4) for (int fly = 0; fly < T::BUTTERFLIES; ++fly)
      UNROLL for (int end = 0; end < VALUES; ++end) {
        const auto start = [&](int i) INLINED { return ALPHA ? T::from(fly, i) : T::to(fly, i); };
        Vec terms[VALUES];
        UNROLL for (int i = 0; i < VALUES; ++i)
          terms[i] = far.weight[start(i)] * gamma.at[T::input(fly, i, end)][T::parity(fly, i, end)];
        const int state = ALPHA ? T::to(fly, end) : T::from(fly, end);
        S::template share_out<VALUES>(terms, adjoint.weight[state]);
        UNROLL for (int i = 0; i < VALUES; ++i) {
          next.weight[start(i)] += terms[i];
          credit.systematic[T::input(fly, i, end)] += terms[i];
          credit.parity[T::parity(fly, i, end)] += terms[i];
        }
      }
    // A label is on VALUES^2 branches: one for each middle and oldest cell.
    UNROLL_BY(2) for (int u = 0; u < VALUES * WITH_SOURCES; ++u)
      UNROLL_BY(2) for (int p = 0; p < VALUES; ++p) {
        const auto ends = [&](int i) INLINED {
          const int middle = i / VALUES, oldest = i % VALUES;
          const int fly = (u ^ p ^ middle) * VALUES + middle;
          return Local<int, 2>{{T::from(fly, oldest), T::to(fly, u ^ middle ^ oldest)}};
        };
        Vec terms[T::BUTTERFLIES];
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          terms[i] = alpha.weight[ends(i)[0]] * beta.weight[ends(i)[1]];
        S::template share_out<T::BUTTERFLIES>(terms, sources.at[u][p]);
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          next.weight[ALPHA ? ends(i)[0] : ends(i)[1]] += terms[i];
      }
  }
};
