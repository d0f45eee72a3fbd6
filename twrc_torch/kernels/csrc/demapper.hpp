// The SOMAP inside the fused receiver: probabilities in, one frame to a lane.
#pragma once
#include "likelihoods.hpp"
#include "message.hpp"
#include "sharing.hpp"

template <int USERS>
class Demapper {
  using Msg = Message<USERS>;
  static constexpr int VALUES = Msg::VALUES;
  using Prior = Local<Vec, VALUES>;
  const Index symbols;
  const int bits;
  const Array<Vec> scratch;
  const Array<Prior> scratch_priors;
  const float* const metrics;  // [frames, symbols, classes]
  Likelihoods likelihoods;

  // Sums out the bits from the last to the first, then weights the partial sums by the priors of
  // the bits before: a few operations for each class, not for each class and bit.
  template <int FIXED_BITS, class Classes, class Priors, class Emit>
  INLINE void demap_symbol(const Classes& likelihood, const Priors& priors, Emit emit) const {
    constexpr bool FIXED = FIXED_BITS;
    const int bits = FIXED ? FIXED_BITS : this->bits, classes = 1 << (USERS * bits);
    // Sums over the prefixes of size n start at n, and their priors at classes + n.
    auto partial = local_or<Vec, (FIXED ? 2 << (USERS * FIXED_BITS) : 0)>(scratch);
    const auto with_longer_sums = [&](int bit, auto body) INLINED {
      if (bit + 1 == bits) body(likelihood, 0);
      else body(partial, VALUES << (USERS * bit));
    };
    each<FIXED>(bits - 1, [&](int from_last) INLINED {
      const int bit = bits - 1 - from_last, size = 1 << (USERS * bit);
      const Prior prior = priors[bit];
      with_longer_sums(bit, [&](const auto& longer, int start) INLINED {
        each<FIXED>(size, [&](int c) INLINED {
          Vec sum = longer[start + c * VALUES] * prior[0];
          UNROLL for (int v = 1; v < VALUES; ++v) sum += longer[start + c * VALUES + v] * prior[v];
          partial[size + c] = sum;
        });
      });
    });
    partial[classes + 1] = splat(1.f);
    each<FIXED>(bits, [&](int bit) INLINED {
      const int size = 1 << (USERS * bit);
      const Prior prior = priors[bit];
      Vec weights[VALUES] = {};
      with_longer_sums(bit, [&](const auto& longer, int start) INLINED {
        each<FIXED>(size, [&](int c) INLINED {
          const Vec prefix = partial[classes + size + c];
          UNROLL for (int v = 0; v < VALUES; ++v) {
            weights[v] += prefix * longer[start + c * VALUES + v];
            if (bit + 1 < bits) partial[classes + (size + c) * VALUES + v] = prefix * prior[v];
          }
        });
      });
      emit(bit, Msg::from_weights(weights));
    });
  }

  template <int FIXED_BITS, class PriorOf, class Emit>
  HOT_LOOP void demap_all(PriorOf prior_of, Emit emit) const {
    constexpr int CLASSES = FIXED_BITS ? 1 << (USERS * FIXED_BITS) : 0;
    constexpr int AHEAD = CLASSES && CLASSES < 2 * READ_AHEAD ? 2 * READ_AHEAD / CLASSES : 1;
    const int bits = FIXED_BITS ? FIXED_BITS : this->bits;
    struct Symbol {
      decltype(local_or<Prior, FIXED_BITS>(scratch_priors)) priors;
      decltype(likelihoods.of<CLASSES>(0)) likelihood;
    };
    phase<AHEAD>(
        symbols,
        [&](Index symbol) INLINED {
          auto priors = local_or<Prior, FIXED_BITS>(scratch_priors);
          each<FIXED_BITS != 0>(bits, [&](int bit) INLINED {
            priors[bit] = prior_of(symbol * bits + bit).unit_weights();
          });
          return Symbol{priors, likelihoods.of<CLASSES>(symbol)};
        },
        [&](Index symbol, const Symbol& read) INLINED {
          demap_symbol<FIXED_BITS>(read.likelihood, read.priors, [&](int bit, Msg out) INLINED {
            emit(symbol * bits + bit, out);
          });
        });
  }

 public:
  static constexpr int PERIOD = 1;

  INLINE Demapper(Worker& worker, const float* metrics, Index symbols, int bits, Index padding_mask)
      : symbols(symbols), bits(bits), scratch(own_array<Vec>(worker, 2 << (USERS * bits))),
        scratch_priors(own_array<Prior>(worker, bits)), metrics(metrics),
        likelihoods(worker, symbols, 1 << (USERS * bits), padding_mask) {}

  INLINE void load(int lane, Index frame) {
    likelihoods.load(lane, metrics + (frame * symbols << (USERS * bits)));
  }

  // prior_of(i) gives the prior of the i-th transmitted bit, and emit(i, message) takes its result.
  // SPECIALISE compiles unrolled versions for the small orders.
  template <bool SPECIALISE, class PriorOf, class Emit>
  INLINE void demap(PriorOf prior_of, Emit emit) {
    likelihoods.convert();
    if constexpr (!SPECIALISE) demap_all<0>(prior_of, emit);
    else if (bits == 1) demap_all<1>(prior_of, emit);
    else if (bits == 2) demap_all<2>(prior_of, emit);
    else if (bits == 3) demap_all<3>(prior_of, emit);
    else if (bits == 4) demap_all<USERS == 1 ? 4 : 0>(prior_of, emit);
    else demap_all<0>(prior_of, emit);
  }
};
