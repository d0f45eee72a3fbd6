// The BCJR algorithm as sum-product (log-MAP) or max-product (max-log) on probabilities.
//
// Range: a message spans at most e^30 and a branch e^60. State weights are rescaled at every step
// to the largest sum that cannot overflow, which leaves more than 100 nats below the best state
// before a weight becomes zero.
#pragma once
#include <iterator>
#include <utility>

#include "message.hpp"
#include "runtime.hpp"

// Calls body(i) with i = 0 .. N - 1 as compile-time constants.
template <class Body, int... I>
INLINE void unrolled(Body body, std::integer_sequence<int, I...>) {
  (body(std::integral_constant<int, I>{}), ...);
}
template <int N, class Body>
INLINE void unrolled(Body body) {
  unrolled(body, std::make_integer_sequence<int, N>{});
}

// A state holds three register cells, newest first. Each cell has one bit for each user, so the
// same XORs describe one encoder (8 states) and a pair of them (64 states).
//
// The VALUES states that share their two newest cells form a butterfly: all of them lead to the
// same VALUES states, which differ in the cell that is shifted in.
template <int USERS, bool MAX_LOG>
struct Trellis {
  using Msg = Message<USERS>;
  static constexpr int VALUES = Msg::VALUES, BUTTERFLIES = VALUES * VALUES;
  static constexpr int STATES = BUTTERFLIES * VALUES;

  static constexpr int from(int fly, int oldest) { return fly * VALUES + oldest; }
  static constexpr int to(int fly, int fed) { return fed * BUTTERFLIES + fly; }
  static constexpr int input(int fly, int oldest, int fed) { return fed ^ (fly % VALUES) ^ oldest; }
  static constexpr int parity(int fly, int oldest, int fed) {
    return fed ^ (fly / VALUES) ^ oldest;
  }

  // Eight states are rescaled in their registers. Sixty-four live in memory, and to save a pass
  // over them their rescaling is left pending and goes into the next step's branch weights.
  static constexpr bool IN_REGISTERS = USERS == 1;
  static constexpr unsigned LOG2_SUM = (IN_REGISTERS ? 36 : 58) - (MAX_LOG ? 3 : 0);

  struct States {
    Vec weight[STATES + !IN_REGISTERS];  // the extra one is the pending scale
    INLINE Vec scale() const { return IN_REGISTERS ? splat(1.f) : std::end(weight)[-1]; }
  };
  struct Inputs {
    Msg systematic, parity;
  };
  struct Labels {  // a number for each (input, parity) label of a branch
    Vec at[VALUES][VALUES];
  };

  static INLINE Vec plus(Vec a, Vec b) { return MAX_LOG ? vmax(a, b) : a + b; }

  template <int N>
  static INLINE Vec total(const Vec* x) {
    if constexpr (N == 1) return x[0];
    else return plus(total<N / 2>(x), total<N / 2>(x + N / 2));
  }

  // Roughly 2^LOG2_SUM / sum, by subtracting bit patterns. Any factor would do: it cancels.
  static INLINE Vec rescaling(Vec sum) {
    return (Vec)(((254u + LOG2_SUM) << 23) - (Words)sum);
  }

  static INLINE States zero_state() {
    States states = {};
    states.weight[0] = rescaling(splat(1.f));
    if constexpr (!IN_REGISTERS) states.weight[STATES] = splat(1.f);
    return states;
  }

  static INLINE Labels branch_weights(const Inputs& in, Vec scale) {
    Labels gamma;
    UNROLL for (int u = 0; u < VALUES; ++u)
      UNROLL for (int p = 0; p < VALUES; ++p)
        gamma.at[u][p] = in.systematic[u] * scale * in.parity[p];
    return gamma;
  }

  // One step of the forward (alpha) or backward (beta) recursion.
  template <bool FORWARD>
  static INLINE void advance(const States& __restrict now, const Inputs& in,
                             States& __restrict next) {
    const Labels gamma = branch_weights(in, now.scale());
    Vec sums[VALUES];
    unrolled<BUTTERFLIES>([&](auto fly) INLINED {
      Vec starts[VALUES];
      UNROLL for (int i = 0; i < VALUES; ++i)
        starts[i] = now.weight[FORWARD ? from(fly, i) : to(fly, i)];
      UNROLL for (int end = 0; end < VALUES; ++end) {
        Vec paths;
        UNROLL for (int i = 0; i < VALUES; ++i) {
          const Vec path = starts[i] * gamma.at[input(fly, i, end)][parity(fly, i, end)];
          paths = i ? plus(paths, path) : path;
        }
        next.weight[FORWARD ? to(fly, end) : from(fly, end)] = paths;
        sums[end] = fly ? plus(sums[end], paths) : paths;
      }
    });
    const Vec scale = rescaling(IN_REGISTERS ? total<STATES>(next.weight) : total<VALUES>(sums));
    if constexpr (IN_REGISTERS) unrolled<STATES>([&](auto s) INLINED { next.weight[s] *= scale; });
    else next.weight[STATES] = scale;
  }

  // The weight of all paths through each label, leaving out this step's own inputs.
  static INLINE Labels label_weights(const States& alpha, const States& beta) {
    Labels sums;
    unrolled<BUTTERFLIES>([&](auto fly) INLINED {
      UNROLL for (int oldest = 0; oldest < VALUES; ++oldest)
        UNROLL for (int fed = 0; fed < VALUES; ++fed) {
          Vec& sum = sums.at[input(fly, oldest, fed)][parity(fly, oldest, fed)];
          const Vec path = alpha.weight[from(fly, oldest)] * beta.weight[to(fly, fed)];
          sum = fly < VALUES && oldest == 0 ? path : plus(sum, path);  // first visit to the label
        }
    });
    return sums;
  }

  static INLINE Inputs extrinsics(const States& alpha, const States& beta, const Inputs& in,
                                  float limit) {
    const Labels sums = label_weights(alpha, beta);
    Vec by_input[VALUES], by_parity[VALUES];
    UNROLL for (int value = 0; value < VALUES; ++value) {
      Vec inputs[VALUES], parities[VALUES];
      UNROLL for (int other = 0; other < VALUES; ++other) {
        inputs[other] = sums.at[value][other] * in.parity[other];
        parities[other] = sums.at[other][value] * in.systematic[other];
      }
      by_input[value] = total<VALUES>(inputs);
      by_parity[value] = total<VALUES>(parities);
    }
    return {Msg::from_weights(by_input, limit), Msg::from_weights(by_parity, limit)};
  }

  // The 64-state steps are large, so all callers share one compiled copy of each.
  template <bool FORWARD>
  static OUTLINED void advance_in_memory(const States& __restrict now, const Inputs& in,
                                         States& __restrict next) {
    advance<FORWARD>(now, in, next);
  }
  static OUTLINED Inputs extrinsics_in_memory(const States& alpha, const States& beta,
                                              const Inputs& in, float limit) {
    return extrinsics(alpha, beta, in, limit);
  }

  static INLINE void copy(const States& source, States& target) {
    unrolled<STATES>([&](auto s) INLINED { target.weight[s] = source.weight[s]; });
  }

  template <bool FORWARD>
  static INLINE void step(States& states, const Inputs& in) {
    States next;
    advance<FORWARD>(states, in, next);
    copy(next, states);
  }

  // Fills alphas[0 .. steps]. read(t) gives a step's Inputs.
  template <class Read>
  static INLINE void forward(Index steps, States* alphas, Read read) {
    alphas[0] = zero_state();
    States now = zero_state();
    for (Index t = 0; t < steps; ++t) {
      if constexpr (IN_REGISTERS) {
        step<true>(now, read(t));
        copy(now, alphas[t + 1]);
      } else {
        advance_in_memory<true>(alphas[t], read(t), alphas[t + 1]);
      }
    }
  }

  // Calls visit(t, inputs, beta after step t), last step first.
  template <class Read, class Visit>
  static INLINE void backward(Index steps, Read read, Visit visit) {
    States betas[2] = {zero_state()};
    for (Index t = steps - 1; t >= 0; --t) {
      const Inputs in = read(t);
      const int now = IN_REGISTERS ? 0 : (steps - 1 - t) % 2;
      visit(t, in, betas[now]);
      if constexpr (IN_REGISTERS) step<false>(betas[0], in);
      else advance_in_memory<false>(betas[now], in, betas[1 - now]);
    }
  }

  // One terminated pass: write(t, inputs, extrinsics) takes the results, each after the last
  // read of its step. `stored` has room for steps + 1 sets of states.
  template <class Read, class Write>
  static INLINE void decode(Index steps, States* stored, float limit, Read read, Write write) {
    if constexpr (IN_REGISTERS) {
      decode_from_both_ends(steps, stored, limit, read, write);
    } else {
      forward(steps, stored, read);
      backward(steps, read, [&](Index t, const Inputs& in, const States& beta) INLINED {
        write(t, in, extrinsics_in_memory(stored[t], beta, in, limit));
      });
    }
  }

  // A lone 8-state recursion waits on its own results, so the two run side by side. Each stores
  // its states up to the middle, and from there on meets those that the other stored.
  template <class Read, class Write>
  static INLINE void decode_from_both_ends(Index steps, States* stored, float limit, Read read,
                                           Write write) {
    States alpha = zero_state(), beta = zero_state();
    Index up = 0, down = steps - 1;
    for (; up < down; ++up, --down) {
      copy(alpha, stored[up]);
      copy(beta, stored[down]);
      step<true>(alpha, read(up));
      step<false>(beta, read(down));
    }
    if (up == down) {
      const Inputs in = read(up);
      write(up, in, extrinsics(alpha, beta, in, limit));
      step<true>(alpha, in);
      step<false>(beta, in);
      ++up, --down;
    }
    for (; down >= 0; ++up, --down) {
      const Inputs later = read(up), earlier = read(down);
      write(up, later, extrinsics(alpha, stored[up], later, limit));
      step<true>(alpha, later);
      write(down, earlier, extrinsics(stored[down], beta, earlier, limit));
      step<false>(beta, earlier);
    }
  }
};
