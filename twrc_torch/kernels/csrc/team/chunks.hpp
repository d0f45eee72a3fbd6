// A trellis cut into chunks, which a team works on side by side.
#pragma once
#include "sharing.hpp"
#include "trellis.hpp"

// A copy that is loaded four floats at a time, which the compiler often fails to do by itself.
template <class T>
INLINE T loaded(const T& item) {
#ifdef __CUDACC_RTC__
  static_assert(alignof(T) == sizeof(float4));
  float4 parts[sizeof(T) / sizeof(float4)];
  UNROLL for (int i = 0; i < sizeof(T) / sizeof(float4); ++i)
    parts[i] = reinterpret_cast<const float4*>(&item)[i];
  T copy;
  memcpy(&copy, parts, sizeof copy);
  return copy;
#else
  return item;
#endif
}

// Calls body(FORWARD, i) for both directions, each in a warp of its own. `count` is at most WARP.
template <class Body>
INLINE void both_ways(int count, Body body) {
  phase(WARP + count, [&](Index item) INLINED {
    if (item >= WARP) body(Constant<false>{}, int(item - WARP));
    else if (item < count) body(Constant<true>{}, int(item));
  });
}

// What is stored for each step lies so that the threads of a warp, each in its own chunk, touch
// neighbours: first the first step of every chunk, then the second, and so on.
template <int USERS>
class Chunks {
  const int steps, length;

  INLINE int start(int chunk) const { return chunk * length < steps ? chunk * length : steps; }

 public:
  // A chunk costs a matrix of states by states, so a large trellis has few.
  static constexpr int COUNT = USERS == 1 ? 32 : 8;

  INLINE explicit Chunks(Index steps) : steps(int(steps)), length(int(ceiling(steps, COUNT))) {}

  INLINE Index places() const { return length * COUNT; }
  INLINE int size(int chunk) const { return start(chunk + 1) - start(chunk); }  // may be 0

  // The step that is the i-th of a chunk in that direction.
  template <bool FORWARD>
  INLINE At step(int chunk, int i) const {
    if (!FORWARD) i = size(chunk) - 1 - i;
    return {chunk * length + i, i * COUNT + chunk};
  }

  // Calls use(at, read(at)) on a chunk's steps in turn.
  template <bool FORWARD, int AHEAD, class Read, class Use>
  INLINE void walk(int chunk, Read read, Use use) const {
    read_ahead<USERS == 1 ? AHEAD : 1>(
        size(chunk), [&](int i) INLINED { return read(step<FORWARD>(chunk, i)); },
        [&](int i, const auto& item) INLINED { use(step<FORWARD>(chunk, i), item); });
  }

  // A phase that calls body(at) on every step. A warp takes RUN steps in a row from each of a few
  // chunks, so that it touches few cache lines both by their numbers and by their places.
  template <class Body>
  INLINE void each_step(Body body) const {
    constexpr unsigned RUN = 8;
    phase(ceiling(length, RUN) * RUN * COUNT, [&](unsigned item) INLINED {
      const int chunk = item / RUN % COUNT, i = item / (RUN * COUNT) * RUN + item % RUN;
      if (i < size(chunk)) body(step<true>(chunk, i));
    });
  }
};
