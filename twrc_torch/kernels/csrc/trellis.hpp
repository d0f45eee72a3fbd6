// The BCJR algorithm as sum-product (log-MAP) or max-product (max-log) on probabilities.
//
// Range: a message spans at most e^30 and a branch e^60. State weights are rescaled to a sum near
// 2^36 at every step, which is the most that cannot overflow in the next one, and leaves more than
// 100 nats below the best state before a weight becomes zero.
#pragma once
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
  static constexpr int parity(int fly, int oldest, int fed) { return fed ^ (fly / VALUES) ^ oldest; }

  struct States {
    Vec weight[STATES];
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

  // Roughly 2^36 / sum, by subtracting bit patterns. Any factor would do: it cancels.
  static INLINE Vec rescaling(Vec sum) {
    return (Vec)(((254u + (MAX_LOG ? 33 : 36)) << 23) - (Words)sum);
  }

  static INLINE States zero_state() {
    States states = {};
    states.weight[0] = rescaling(splat(1.f));
    return states;
  }

  static INLINE Labels branch_weights(const Inputs& in) {
    Labels gamma;
    UNROLL for (int u = 0; u < VALUES; ++u)
      UNROLL for (int p = 0; p < VALUES; ++p) gamma.at[u][p] = in.systematic[u] * in.parity[p];
    return gamma;
  }

  // One step of the forward (alpha) or backward (beta) recursion; `now` and `next` may be one.
  template <bool FORWARD>
  static INLINE void advance(const States& now, const Inputs& in, States& next) {
    const Labels gamma = branch_weights(in);
    Vec raw[STATES];
    unrolled<BUTTERFLIES>([&](auto fly) INLINED {
      UNROLL for (int end = 0; end < VALUES; ++end) {
        Vec sum;
        UNROLL for (int start = 0; start < VALUES; ++start) {
          const Vec path = now.weight[FORWARD ? from(fly, start) : to(fly, start)] *
                           gamma.at[input(fly, start, end)][parity(fly, start, end)];
          sum = start ? plus(sum, path) : path;
        }
        raw[FORWARD ? to(fly, end) : from(fly, end)] = sum;
      }
    });
    const Vec scale = rescaling(total<STATES>(raw));
    unrolled<STATES>([&](auto state) INLINED { next.weight[state] = raw[state] * scale; });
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

  static INLINE Inputs extrinsics(const States& alpha, const States& beta, const Inputs& in) {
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
    return {Msg::from_weights(by_input), Msg::from_weights(by_parity)};
  }

  // Alphas are kept at every WINDOW-th step and recomputed between, to stay in the cache.
#ifndef WIN1
#define WIN1 2
#define WIN2 1
#endif
  static constexpr int WINDOW = USERS == 1 ? WIN1 : WIN2;
  static Index checkpoints_for(Index steps) { return (steps + WINDOW - 1) / WINDOW; }

  // One terminated pass. read(t) gives a step's Inputs; write(t, inputs, extrinsics) takes the
  // results, last step first.
  template <class Read, class Write>
  static INLINE void decode(Index steps, States* checkpoints, Read read, Write write) {
    States alpha = zero_state();
    for (Index t = 0; t < steps; ++t) {
      if (t % WINDOW == 0)
        unrolled<STATES>([&](auto s) INLINED { checkpoints[t / WINDOW].weight[s] = alpha.weight[s]; });
      advance<true>(alpha, read(t), alpha);
    }
    States beta = zero_state();
    for (Index start = (steps - 1) / WINDOW * WINDOW; start >= 0; start -= WINDOW) {
      States between[WINDOW];
      const auto alpha_at = [&](int i) INLINED -> const States& {
        return i ? between[i] : checkpoints[start / WINDOW];
      };
      Inputs in[WINDOW];
      UNROLL for (int i = 0; i < WINDOW; ++i) {
        in[i] = read(std::min(start + i, steps - 1));
        if (i) advance<true>(alpha_at(i - 1), in[i - 1], between[i]);
      }
      UNROLL for (int i = WINDOW - 1; i >= 0; --i) {
        if (start + i >= steps) continue;
        write(start + i, in[i], extrinsics(alpha_at(i), beta, in[i]));
        advance<false>(beta, in[i], beta);
      }
    }
  }
};
