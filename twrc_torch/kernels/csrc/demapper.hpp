// The SOMAP inside the fused receiver: probabilities in, one frame to a lane.
#pragma once
#include "message.hpp"
#include "runtime.hpp"

template <int USERS>
class Demapper {
  using Msg = Message<USERS>;
  static constexpr int VALUES = Msg::VALUES, MAX_BITS = 8;
  // The best class is stored as e^60 and the worst as at least e^-80, so that priors can overturn
  // 140 nats and no sum is ever empty.
  static constexpr float BEST = 60.f, WORST = -80.f;
  const Index symbols, classes;
  const int bits, padding;
  Buffer<Vec> likelihoods, scratch;

  // Sums out the bits from the last to the first, then weights the partial sums by the priors of
  // the bits before: a few operations for each class, not for each class and bit.
  template <int FIXED_BITS, class Prior, class Emit>
  INLINE void demap_all(Prior prior_of, Emit emit) {
    const int bits = FIXED_BITS ? FIXED_BITS : this->bits;
    const Index classes = Index(1) << (USERS * bits);
    Vec local[FIXED_BITS ? 2 << (USERS * FIXED_BITS) : 1];
    Vec* const sums = FIXED_BITS ? local : &scratch[0];  // sums over a prefix of size n start at n
    Vec* const prefixes = sums + classes;
    for (Index symbol = 0; symbol < symbols; ++symbol) {
      const auto level = [&](Index size) INLINED {
        return size == classes ? likelihoods + symbol * classes : sums + size;
      };
      Vec prior[FIXED_BITS ? FIXED_BITS : MAX_BITS][VALUES];
      UNROLL_BY(3) for (int bit = 0; bit < bits; ++bit)
        prior_of(symbol * bits + bit).unit_weights(prior[bit]);
      UNROLL_BY(3) for (int bit = bits - 1; bit > 0; --bit) {
        const Index size = Index(1) << (USERS * bit);
        const Vec* longer = level(size * VALUES);
        UNROLL_BY(4) for (Index c = 0; c < size; ++c) {
          Vec sum = longer[c * VALUES] * prior[bit][0];
          UNROLL for (int v = 1; v < VALUES; ++v) sum += longer[c * VALUES + v] * prior[bit][v];
          sums[size + c] = sum;
        }
      }
      prefixes[1] = splat(1.f);
      UNROLL_BY(3) for (int bit = 0; bit < bits; ++bit) {
        const Index size = Index(1) << (USERS * bit);
        const Vec* longer = level(size * VALUES);
        Vec weights[VALUES] = {};
        UNROLL_BY(4) for (Index c = 0; c < size; ++c)
          UNROLL for (int v = 0; v < VALUES; ++v) {
            weights[v] += prefixes[size + c] * longer[c * VALUES + v];
            if (bit + 1 < bits)
              prefixes[(size + c) * VALUES + v] = prefixes[size + c] * prior[bit][v];
          }
        emit(symbol * bits + bit, Msg::from_weights(weights));
      }
    }
  }

 public:
  Demapper(Index symbols, int bits, int padding)
      : symbols(symbols), classes(Index(1) << (USERS * bits)), bits(bits), padding(padding),
        likelihoods(symbols * classes), scratch(2 * classes) {
    std::fill_n(&likelihoods[0], symbols * classes, splat(1.f));
  }

  // Puts a frame of log-likelihoods [symbols, classes] in a lane.
  void load(int lane, const float* metrics) {
    const Index padding_mask = (Index(1) << (USERS * padding)) - 1;
    for (Index first = 0; first < symbols; first += LANES) {
      const int count = lanes_for(symbols - first);
      rows_to_lanes(metrics + first * classes, classes, count, scratch);
      Vec top = splat(-3e38f);
      for (Index c = 0; c < classes; ++c) {
        if (first + count == symbols && (c & padding_mask)) scratch[c][count - 1] = -3e38f;
        top = vmax(top, scratch[c]);
      }
      for (Index c = 0; c < classes; ++c)
        scratch[c] = vexp(vmax(scratch[c] - top + BEST, splat(WORST)));
      Vec* target = likelihoods + first * classes;
      for (int symbol = 0; symbol < count; ++symbol)
        for (Index c = 0; c < classes; c += 2, target += 2) {
          target[0][lane] = scratch[c][symbol];
          target[1][lane] = scratch[c + 1][symbol];
        }
    }
  }

  // prior_of(i) gives the prior of the i-th transmitted bit, and emit(i, message) takes its result.
  // SPECIALISE compiles unrolled versions for the small orders.
  template <bool SPECIALISE, class Prior, class Emit>
  void demap(Prior prior_of, Emit emit) {
    if constexpr (!SPECIALISE) demap_all<0>(prior_of, emit);
    else if (bits == 1) demap_all<1>(prior_of, emit);
    else if (bits == 2) demap_all<2>(prior_of, emit);
    else if (bits == 3) demap_all<3>(prior_of, emit);
    else demap_all<0>(prior_of, emit);
  }
};
