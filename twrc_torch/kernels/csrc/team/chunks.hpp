// A trellis cut into chunks, which a team works on side by side.
#pragma once
#include "sharing.hpp"
#include "trellis.hpp"

// Calls body(FORWARD, i) for both directions, each in a warp of its own. `count` is at most WARP.
template <class Body>
INLINE void both_ways(int count, Body body) {
  phase(WARP + count, [&](Index item) INLINED {
    if (item >= WARP) body(Constant<false>{}, int(item - WARP));
    else if (item < count) body(Constant<true>{}, int(item));
  });
}

template <int USERS>
class Chunks {
  const Index steps, length;

 public:
  // A chunk costs a matrix of states by states, so a large trellis has few.
  static constexpr int COUNT = USERS == 1 ? 32 : 8;

  INLINE explicit Chunks(Index steps) : steps(steps), length(ceiling(steps, COUNT)) {}

  INLINE Index start(int chunk) const { return lesser(chunk * length, steps); }
  INLINE Index size(int chunk) const { return start(chunk + 1) - start(chunk); }  // may be 0

  // The step that is the i-th of a chunk in that direction.
  template <bool FORWARD>
  INLINE Index step(int chunk, Index i) const {
    return FORWARD ? start(chunk) + i : start(chunk + 1) - 1 - i;
  }

  // Calls use(t, read(t)) on a chunk's steps in turn.
  template <bool FORWARD, int AHEAD, class Read, class Use>
  INLINE void walk(int chunk, Read read, Use use) const {
    read_ahead<USERS == 1 ? AHEAD : 1>(
        size(chunk), [&](Index i) INLINED { return read(step<FORWARD>(chunk, i)); },
        [&](Index i, const auto& item) INLINED { use(step<FORWARD>(chunk, i), item); });
  }
};
