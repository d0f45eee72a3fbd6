// How the fused loop turns a symbol's log-likelihoods into probabilities.
#pragma once
#include "elementary.hpp"

constexpr float IMPOSSIBLE = -3e38f;

// The bits that pad the last symbol, within the number of a class.
template <int USERS>
INLINE Index padding_mask(Index n, Index bits, Index codewords) {
  const Index mask = (1 << USERS * (ceiling(n, bits) * bits - n)) - 1;
  return codewords == 1 ? mask : mask << bits | mask;
}

// The best class becomes e^60 and the worst at least e^-80, so that priors can overturn 140 nats
// and no sum is ever empty.
template <bool KNOWN_COUNT, class Metrics>
INLINE void to_probabilities(Metrics& metrics, int classes) {
  const Vec e_to_60 = splat(1.1420073898156842e26f);
  Vec top = splat(IMPOSSIBLE);
  each<KNOWN_COUNT>(classes, [&](int c) INLINED { top = vmax(top, metrics[c]); });
  each<KNOWN_COUNT>(classes, [&](int c) INLINED {
    const Vec below = vmax(metrics[c] - top, splat(-140.f));  // adding 60 would round a small one
    metrics[c] = vexp(below < -60.f ? below + 60.f : below) * (below < -60.f ? splat(1.f) : e_to_60);
  });
}
