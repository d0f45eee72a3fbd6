// The likelihoods of the frames in the lanes, converted once as each frame comes in.
#pragma once
#include "scaling.hpp"
#include "worker.hpp"

class Likelihoods {
  const Index symbols, classes, padding_mask;
  const Array<Vec> held, scratch;

 public:
  // The last symbol cannot be of a class that has a bit of `padding_mask`.
  Likelihoods(Worker& worker, Index symbols, Index classes, Index padding_mask)
      : symbols(symbols), classes(classes), padding_mask(padding_mask),
        held(worker.array<Vec>(symbols * classes)), scratch(worker.array<Vec>(classes)) {
    fill(held, symbols * classes, splat(1.f));
  }

  // Puts a frame of log-likelihoods [symbols, classes] in a lane.
  void load(int lane, const float* metrics) {
    for (Index first = 0; first < symbols; first += LANES) {
      const int count = lanes_for(symbols - first);
      rows_to_lanes(metrics + first * classes, classes, count, scratch);
      for (Index c = 0; c < classes && first + count == symbols; ++c)
        if (c & padding_mask) scratch[c][count - 1] = IMPOSSIBLE;
      to_probabilities<false>(scratch, classes);
      Vec* target = held + first * classes;
      for (int symbol = 0; symbol < count; ++symbol)
        for (Index c = 0; c < classes; c += 2, target += 2) {
          target[0][lane] = scratch[c][symbol];
          target[1][lane] = scratch[c + 1][symbol];
        }
    }
  }

  template <int FIXED_CLASSES>
  INLINE const Vec* of(Index symbol) const {
    return held + symbol * (FIXED_CLASSES ? FIXED_CLASSES : classes);
  }
};
