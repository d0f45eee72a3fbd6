// Work on a frame is written as phases. The items of a phase are independent of each other, and
// all of them are done before the next phase starts.
#pragma once
#include "lanes.hpp"

template <class Body>
INLINE void phase(Index count, Body body) {
  UNROLL_BY(1) for (Index i = 0; i < count; ++i) body(i);
}

// A phase whose items each give a number. Returns their sum.
template <class Body>
INLINE Vec summed(Index count, Body body) {
  Vec sum = {};
  phase(count, [&](Index i) INLINED { sum += body(i); });
  return sum;
}

// Sets totals[place(i)] to the sum of the value(i) that go there, and the other totals to zero.
template <class T, class Place, class Value>
INLINE void scatter(Array<T> totals, Index size, Index count, Place place, Value value) {
  phase(size, [&](Index at) INLINED { totals[at] = T{}; });
  UNROLL_BY(1) for (Index i = 0; i < count; ++i) totals[place(i)] += value(i);
}
