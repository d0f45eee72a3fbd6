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
  int fresh[LANES], fresh_count = 0;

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

  template <int FIXED_CLASSES>
  INLINE void convert_fresh() const {
    const Index symbols = this->symbols, classes = FIXED_CLASSES ? FIXED_CLASSES : this->classes;
    const auto read = [&](const float* frame, Index first, int count) INLINED {
      auto values = local_or<Vec, FIXED_CLASSES>(scratch);
      rows_to_lanes(frame + first * classes, classes, count, values);
      if (padding_mask && first + count == symbols)
        each<FIXED_CLASSES != 0>(classes, [&](int c) INLINED {
          const auto is_last = lane_numbers() == uint32_t(count - 1);
          if (c & padding_mask) values[c] = is_last ? splat(IMPOSSIBLE) : values[c];
        });
      to_probabilities<FIXED_CLASSES != 0>(values, classes);
      return values;
    };
    for (Index first = 0; fresh_count && first < symbols; first += LANES) {
      const int count = lanes_for(symbols - first);
      Vec* const target = held + first * classes;
      // With few classes, all frames are read first, so that their exponentials overlap.
      decltype(read(0, 0, 0)) values[LANES];
      const int together = FIXED_CLASSES ? fresh_count : 1;
      for (int begin = 0; begin < fresh_count; begin += together) {
        for (int i = begin; i < begin + together; ++i) values[i] = read(frames[fresh[i]], first, count);
        for (int i = begin; i < begin + together; ++i) {
          float* const own = reinterpret_cast<float*>(target) + fresh[i];
          const float* const source = reinterpret_cast<const float*>(&values[i][0]);
          UNROLL_BY(4) for (int symbol = 0; symbol < count; ++symbol)
            each<FIXED_CLASSES != 0>(classes, [&](int c) INLINED {
              std::memcpy(own + (symbol * classes + c) * LANES, source + c * LANES + symbol, 4);
            });
        }
      }
    }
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

  // Gives a lane a frame of log-likelihoods [symbols, classes], from the next `convert` on.
  void load(int lane, const float* metrics) {
    frames[lane] = metrics;
    if (holds) fresh[fresh_count++] = lane;
  }

  // A lane has one float in every cache line, so all the new frames take their turns on each.
  OUTLINED void convert() {
    if (classes == 4) convert_fresh<4>();
    else convert_fresh<0>();
    fresh_count = 0;
  }

  template <int FIXED_CLASSES>
  INLINE const Vec* of(Index symbol) const {
    if (FIXED_CLASSES) return held + symbol * FIXED_CLASSES;
    return holds ? held + symbol * classes : converted(symbol);
  }
};
