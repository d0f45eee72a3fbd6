// One step of the BCJR algorithm, as sum-product (log-MAP) or max-product (max-log) on
// probabilities.
//
// Range: a message spans at most e^30 and a branch e^60. State weights are rescaled at every step
// to the largest sum that cannot overflow, which leaves more than 100 nats below the best state
// before a weight becomes zero, and 137 for the product of a forward and a backward weight. A label
// can lie five contradicted inputs below that product's best, so inputs within 27 are always exact.
#pragma once
#include "message.hpp"

// A step of a trellis, and where its states are stored.
struct At {
  Index t, place;
};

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

  // Calls body(fly, whether it is the first with its labels). Butterflies that have the same VALUES
  // labels come together, so that those can stay in registers.
  template <class Body>
  static INLINE void each_butterfly(Body body) {
    unrolled<BUTTERFLIES>([&](auto i) INLINED {
      constexpr int middle = decltype(i){} % VALUES, newest = decltype(i){} / VALUES ^ middle;
      body(Constant<newest * VALUES + middle>{}, middle == 0);
    });
  }

  // Eight states are rescaled in their registers. Sixty-four live in memory, and to save a pass
  // over them their rescaling is left pending and goes into the next step's branch weights.
  static constexpr bool IN_REGISTERS = USERS == 1;
  static constexpr unsigned LOG2_SUM = (IN_REGISTERS ? 36 : 58) - (MAX_LOG ? 3 : 0);

  struct alignas(WIDE_LOAD) States {
    Vec weight[STATES + !IN_REGISTERS];  // the extra one is the pending scale
    INLINE Vec scale() const { return IN_REGISTERS ? splat(1.f) : weight[STATES - IN_REGISTERS]; }
  };
  struct alignas(Msg) alignas(8) Inputs {  // so that a GPU loads two ratios at once
    Msg systematic, parity;
  };
  struct alignas(WIDE_LOAD) Labels {  // a number for each (input, parity) label of a branch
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
    return as_floats(((254u + LOG2_SUM) << 23) - as_words(sum));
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

  // One step of the forward (alpha) or backward (beta) recursion. Returns the factor that would
  // rescale the new weights.
  template <bool FORWARD>
  static INLINE Vec advance(const States& __restrict now, const Inputs& in,
                            States& __restrict next) {
    const Labels gamma = branch_weights(in, now.scale());
    Vec sums[VALUES];
    each_butterfly([&](auto fly, bool) INLINED {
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
    return rescaling(IN_REGISTERS ? total<STATES>(next.weight) : total<VALUES>(sums));
  }

  // Eight states between two steps. They are rescaled only when they are next used, so where
  // registers are short, their way through the stack overlaps with finding the factor.
  class Running {
    States unscaled;
    Vec factor = splat(1.f);

   public:
    INLINE explicit Running(const States& states) { copy(states, unscaled); }

    INLINE States states() const {
      States out;
      unrolled<STATES>([&](auto s) INLINED { out.weight[s] = unscaled.weight[s] * factor; });
      return out;
    }

    // `now` are its states(). Returns the factor by which the new ones will be rescaled.
    template <bool FORWARD>
    INLINE Vec step(const States& now, const Inputs& in) {
      return factor = advance<FORWARD>(now, in, unscaled);
    }
  };

  // The weight of all paths through each label, leaving out this step's own inputs.
  static INLINE Labels label_weights(const States& alpha, const States& beta) {
    Labels sums;
    each_butterfly([&](auto fly, bool is_first) INLINED {
      UNROLL for (int oldest = 0; oldest < VALUES; ++oldest)
        UNROLL for (int fed = 0; fed < VALUES; ++fed) {
          Vec& sum = sums.at[input(fly, oldest, fed)][parity(fly, oldest, fed)];
          const Vec path = alpha.weight[from(fly, oldest)] * beta.weight[to(fly, fed)];
          sum = is_first && oldest == 0 ? path : plus(sum, path);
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
  static OUTLINED Vec advance_in_memory(const States& __restrict now, const Inputs& in,
                                        States& __restrict next) {
    next.weight[STATES] = advance<FORWARD>(now, in, next);
    return now.scale();
  }
  static OUTLINED Inputs extrinsics_in_memory(const States& alpha, const States& beta,
                                              const Inputs& in, float limit) {
    return extrinsics(alpha, beta, in, limit);
  }

  static INLINE void copy(const States& source, States& target) {
    unrolled<STATES + !IN_REGISTERS>([&](auto s) INLINED { target.weight[s] = source.weight[s]; });
  }

  // Returns the factor by which it rescaled the weights. Only eight can be stepped in place.
  template <bool FORWARD>
  static INLINE Vec step(const States& now, const Inputs& in, States& next) {
    if constexpr (IN_REGISTERS) {
      Running running(now);
      const Vec factor = running.template step<FORWARD>(now, in);
      copy(running.states(), next);
      return factor;
    } else {
      return advance_in_memory<FORWARD>(now, in, next);
    }
  }
};
