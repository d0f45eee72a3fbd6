// The likelihoods of a team's frame. They are converted in every iteration, since a copy would
// hold up the whole warp whenever one thread starts a frame.
#pragma once
#include "scaling.hpp"
#include "sharing.hpp"

class Likelihoods {
  const Index symbols, classes, padding_mask;
  const Array<Vec> scratch;
  const float* metrics = nullptr;

 public:
  // The last symbol cannot be of a class that has a bit of `padding_mask`.
  INLINE Likelihoods(Worker& worker, Index symbols, Index classes, Index padding_mask)
      : symbols(symbols), classes(classes), padding_mask(padding_mask),
        scratch(own_array<Vec>(worker, classes)) {}

  INLINE void load(int, const float* frame) { metrics = frame; }
  INLINE void convert() {}

  template <int FIXED_CLASSES>
  INLINE auto of(Index symbol) const {
    const int size = FIXED_CLASSES ? FIXED_CLASSES : int(classes);
    const int excluded = symbol + 1 == symbols ? int(padding_mask) : 0;
    auto values = local_or<Vec, FIXED_CLASSES>(scratch);
    each<FIXED_CLASSES != 0>(size, [&](int c) INLINED {
      const Vec metric = metrics[symbol * size + c];
      values[c] = c & excluded ? splat(IMPOSSIBLE) : metric;
    });
    count_traffic(size * sizeof(float));
    to_probabilities<FIXED_CLASSES != 0>(values, size);
    return values;
  }
};
