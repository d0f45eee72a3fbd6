// Work on a frame is written as phases, which a team of threads shares. The items of a phase are
// independent of each other, and all of them are done before the next phase starts.
//
// Between phases, every thread of the team runs the same code on the same numbers, and writes
// nothing to memory. On the CPU, and for large batches on a GPU, the team is one thread.
#pragma once
#include "teamwork.hpp"

template <class Body>
INLINE void phase(Index count, Body body) {
  UNROLL_BY(1) for (Index i = rank(); i < count; i += TEAM) body(i);
  barrier();
}

// Calls use(i, read(i)), with up to AHEAD reads under way at once in each thread.
template <int AHEAD, class Read, class Use>
INLINE void phase(Index count, Read read, Use use) {
  constexpr int DEPTH = TEAM > 1 && AHEAD > 4 ? 4 : AHEAD;  // a teammate has few items
  const auto item = [](Index turn) INLINED { return turn * TEAM + rank(); };
  read_ahead<DEPTH>(
      ceiling(count - rank(), TEAM), [&](Index turn) INLINED { return read(item(turn)); },
      [&](Index turn, const auto& value) INLINED { use(item(turn), value); });
  barrier();
}

// A phase for one thread.
template <class Body>
INLINE void once(Body body) {
  phase(1, [&](Index) INLINED { body(); });
}

template <class Items, class T>
INLINE void fill(Items items, Index size, const T& value) {
  phase(size, [&](Index i) INLINED { items[i] = value; });
}

template <class T>
INLINE T team_sum(T own) {
  return across_team(own, [](T a, T b) INLINED { return a + b; });
}

// A phase whose items each give a number. Returns their sum.
template <class Body>
INLINE auto summed(Index count, Body body) {
  decltype(body(0)) sum = {};
  UNROLL_BY(1) for (Index i = rank(); i < count; i += TEAM) sum += body(i);
  return team_sum(sum);  // which also ends the phase
}
