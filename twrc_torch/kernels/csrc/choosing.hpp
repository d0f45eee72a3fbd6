// Choices that each lane makes for itself, without branches.
#pragma once
#include "lanes.hpp"

// For any struct of vectors: in each lane, the first if `mask` is set and otherwise the second.
template <class T>
INLINE T either(Ints mask, const T& first, const T& second) {
  T out = second;
  const Vec* const chosen = reinterpret_cast<const Vec*>(&first);
  Vec* const parts = reinterpret_cast<Vec*>(&out);
  UNROLL for (int i = 0; i < int(sizeof(T) / sizeof(Vec)); ++i)
    parts[i] = mask ? chosen[i] : parts[i];
  return out;
}

// read(place), for a place below `count` that may differ between the lanes.
template <class Read>
INLINE auto at_place(Words place, int count, Read read) {
  if constexpr (LANES == 1) return read(int(lane_of(place, 0)));
  auto found = read(0);
  UNROLL_BY(2) for (int i = 1; i < count; ++i) found = either(place == unsigned(i), read(i), found);
  return found;
}

// The N largest of some positive weights, in falling order, and the sum of the others.
// A weight's place rides in its low bits, those of `mask`.
template <int N>
struct Largest {
  unsigned mask;
  Local<Words, N> keys = {};
  Vec rest = {};

  INLINE void offer(Vec weight, int place) {
    Words key = (as_words(weight) & ~mask) | unsigned(place);
    UNROLL for (int i = 0; i < N; ++i) {
      const Words kept = keys[i];
      keys[i] = key > kept ? key : kept, key = key > kept ? kept : key;
    }
    rest += as_floats(key);
  }
  INLINE Words place(int rank) const { return keys[rank] & mask; }
  INLINE Vec weight(int rank) const { return as_floats(keys[rank]); }
};
