// The names of team/sharing.hpp, for a thread that has nobody to share with.
#pragma once
#include "worker.hpp"

template <class T>
INLINE Array<T> own_array(Worker& worker, Index size) {
  return worker.array<T>(size);
}

template <class T>
INLINE Array<T> whiteboard(Worker& worker, Index size) {
  return worker.array<T>(size);
}

template <class T>
INLINE T& contested(Array<T> items, Index i) {
  return items[i];
}

INLINE int sum_of_earlier(int) { return 0; }

class Scatter {
  const Index size, count;

 public:
  INLINE Scatter(Worker&, Index size, Index count, Index = 1) : size(size), count(count) {}
  INLINE Scatter of(Index) const { return *this; }

  template <class Place>
  INLINE void prepare(Place) const {}

  template <class T, class Place, class Value>
  INLINE void add_up(Array<T> totals, Place place, Value value) const {
    const Index count = this->count;
    fill(totals, size, T{});
    phase(count, [&](Index i) INLINED { totals[place(i)] += value(i); });
  }
};
