// The gradient of one BCJR pass, from its inputs alone.
//
// Every log-sum in the pass hands its gradient to its terms in proportion to their shares of the
// sum. An extrinsic output seeds the branches of its step. From there the gradient of log alpha
// flows backward through the alpha recursion and that of log beta forward through the beta
// recursion, and each branch that they cross credits its input and parity values. Shares lie in
// [0, 1], so nothing can overflow. Rescaling needs no gradient: the flows sum to zero at each step.
#include "trellis.hpp"

namespace {

template <int USERS, bool MAX_LOG>
struct Gradient {
  using T = Trellis<USERS, MAX_LOG>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Labels = typename T::Labels;
  static constexpr int VALUES = T::VALUES, WIDTH = VALUES - 1;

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
          return std::pair{T::from(fly, oldest), T::to(fly, u ^ middle ^ oldest)};
        };
        Vec terms[T::BUTTERFLIES];
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          terms[i] = alpha.weight[ends(i).first] * beta.weight[ends(i).second];
        share_out<T::BUTTERFLIES>(terms, seeds.at[u][p]);
        UNROLL for (int i = 0; i < T::BUTTERFLIES; ++i)
          next.weight[ALPHA ? ends(i).first : ends(i).second] += terms[i];
      }
    T::copy(next, adjoint);
  }

  // An output log P(v) / P(0) passes its gradient to value v, and the opposite to value 0.
  static INLINE void per_value(const Vec* of_llrs, Vec* of_values) {
    of_values[0] = Vec{};
    UNROLL for (int v = 1; v < VALUES; ++v) of_values[0] -= of_values[v] = of_llrs[v - 1];
  }

  static void run(Queue& queue, const float* const inputs[2], const float* const wanted[2],
                  float* const out[2], Index steps) {
    const Index row = steps * WIDTH;
    Buffer<typename T::Msg> systematic(steps), parity(steps);
    Buffer<States> alphas(steps + 1), betas(steps);
    Buffer<Labels> seeds(steps);
    Buffer<Vec> of_systematic(row), of_parity(row);  // first of the outputs, then of the inputs
    const auto read = [&](Index t) INLINED { return Inputs{systematic[t], parity[t]}; };
    queue.each_group(1, [&](Index first, int count) {
      read_messages<USERS>(inputs[0] + first * row, steps, count, systematic);
      read_messages<USERS>(inputs[1] + first * row, steps, count, parity);
      rows_to_lanes(wanted[0] + first * row, row, count, of_systematic);
      rows_to_lanes(wanted[1] + first * row, row, count, of_parity);
      T::forward(steps, alphas, read);

      States adjoint = {};
      T::backward(steps, read, [&](Index t, const Inputs& in, const States& beta) INLINED {
        PerValue outputs, credit;
        per_value(of_systematic + t * WIDTH, outputs.systematic);
        per_value(of_parity + t * WIDTH, outputs.parity);
        betas[t] = beta;
        seeds[t] = seed(T::label_weights(alphas[t], beta), in, outputs, credit);
        flow<true>(alphas[t], beta, in, seeds[t], adjoint, credit);
        std::copy_n(credit.systematic + 1, WIDTH, of_systematic + t * WIDTH);
        std::copy_n(credit.parity + 1, WIDTH, of_parity + t * WIDTH);
      });

      adjoint = {};
      for (Index t = 0; t < steps; ++t) {
        PerValue credit = {};
        flow<false>(alphas[t], betas[t], read(t), seeds[t], adjoint, credit);
        UNROLL for (int v = 1; v < VALUES; ++v) {
          of_systematic[t * WIDTH + v - 1] += credit.systematic[v];
          of_parity[t * WIDTH + v - 1] += credit.parity[v];
        }
      }
      lanes_to_rows(of_systematic, row, count, out[0] + first * row);
      lanes_to_rows(of_parity, row, count, out[1] + first * row);
    });
  }
};

}  // namespace

KERNEL twrc_bcjr_backward(const float* systematic, const float* parity, const float* of_systematic,
                          const float* of_parity, float* systematic_out, float* parity_out,
                          Index frames, Index steps, Index users, Index max_log, Index threads) {
  const float *const inputs[] = {systematic, parity}, *const wanted[] = {of_systematic, of_parity};
  float* const out[] = {systematic_out, parity_out};
  return with_decoder(users, max_log, [&](auto USERS, auto MAX_LOG) {
    return in_parallel(frames, LANES, threads, [&](Queue& queue) {
      Gradient<USERS, MAX_LOG>::run(queue, inputs, wanted, out, steps);
    });
  });
}
