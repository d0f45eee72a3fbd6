// The likelihoods of the frames in the lanes. They are converted once, as each frame comes in,
// unless a copy would be too large.
#pragma once
#include "scaling.hpp"
#include "worker.hpp"

class Likelihoods {
  static constexpr Index MOST_HELD = 1 << 21, FEW_CLASSES = 1024;
  const Index symbols, classes, padding_mask;
  const bool holds;
  const Array<Vec> held, scratch;
  const float* frames[LANES] = {};

  OUTLINED const Vec* converted(Index symbol) const {
    for (Index c = 0; c < classes; c += LANES) {
      Vec tile[LANES];
      UNROLL for (int lane = 0; lane < LANES; ++lane)
        tile[lane] = frames[lane] ? ::load(frames[lane] + symbol * classes + c, LANES) : Vec{};
      transpose<LANES, LANES>(tile);
      UNROLL for (int i = 0; i < LANES; ++i) scratch[c + i] = tile[i];
    }
    for (Index c = 0; c < classes && symbol + 1 == symbols; ++c)
      if (c & padding_mask) scratch[c] = splat(IMPOSSIBLE);
    to_probabilities<false>(scratch, classes);
    return scratch;
  }

 public:
  // The last symbol cannot be of a class that has a bit of `padding_mask`.
  Likelihoods(Worker& worker, Index symbols, Index classes, Index padding_mask)
      : symbols(symbols), classes(classes), padding_mask(padding_mask),
        holds(classes <= FEW_CLASSES || symbols * classes <= MOST_HELD),
        held(worker.array<Vec>(holds ? symbols * classes : 0)),
        scratch(worker.array<Vec>(classes)) {
    if (holds) fill(held, symbols * classes, splat(1.f));
  }

  // Puts a frame of log-likelihoods [symbols, classes] in a lane.
  void load(int lane, const float* metrics) {
    frames[lane] = metrics;
    for (Index first = 0; holds && first < symbols; first += LANES) {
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
    if (FIXED_CLASSES) return held + symbol * FIXED_CLASSES;
    return holds ? held + symbol * classes : converted(symbol);
  }
};
