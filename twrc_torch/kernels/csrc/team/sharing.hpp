// Memory that a team's threads have to themselves, or that several of them write to.
#pragma once
#include "worker.hpp"

// Scratch memory of which every thread has its own.
template <class T>
INLINE Array<T> own_array(Worker& worker, Index size) {
  return worker.array<T>(size * TEAM) + size * rank();
}

// The GPU's quick shared memory, or scratch memory if that is too small. All callers may get the
// same memory, so none can count on it once another has worked.
template <class T>
INLINE Array<T> whiteboard(Worker& worker, Index size) {
  if (size * sizeof(T) > WHITEBOARD_BYTES) return worker.array<T>(size);
  return {reinterpret_cast<T*>(whiteboard_memory()), size};
}

// An item that several threads may store to in one phase, of which any one wins.
template <class T>
INLINE T& contested(Array<T> items, Index i) {
  return items.unwatched(i);
}

// The sum of the numbers of the threads before this one.
INLINE int sum_of_earlier(int own) {
  phase(TEAM, [&](Index thread) INLINED { watched(notes().of_threads[thread]) = own; });
  int sum = 0;
  phase(TEAM, [&](Index thread) INLINED {
    for (int earlier = 0; earlier < thread; ++earlier) sum += watched(notes().of_threads[earlier]);
  });
  return sum;
}

// Adds up `count` values at `size` places, where several may have the same place. Atomic sums would
// round differently from run to run, so each place goes through a list of its own values.
class Scatter {
  static constexpr int32_t END = -1;
  const Index size, count;
  const Array<int32_t> first, next;

  INLINE Scatter(const Scatter& all, Index set)
      : size(all.size), count(all.count), first(all.first + set * size),
        next(all.next + set * count) {}

 public:
  // There are several `sets` of places if each codeword has its own.
  INLINE Scatter(Worker& worker, Index size, Index count, Index sets = 1)
      : size(size), count(count), first(worker.array<int32_t>(sets * size)),
        next(worker.array<int32_t>(sets * count)) {}

  INLINE Scatter of(Index set) const { return {*this, set}; }

  // Once, before `add_up`. place(i) is where value i goes.
  template <class Place>
  INLINE void prepare(Place place) const {
    fill(first, size, END);
    phase<READ_AHEAD>(count, place, [&](Index i, Index at) INLINED {
      contested(first, at) = int32_t(i), next[i] = END;
    });
    if (!summed(count, [&](Index i) INLINED { return int(first[place(i)] != i); })) return;
    fill(first, size, END);
    phase(TEAM, [&](Index owner) INLINED {
      read_ahead<READ_AHEAD>(
          count, [&](Index back) INLINED { return place(count - 1 - back); },
          [&](Index back, Index at) INLINED {
            const int32_t i = int32_t(count - 1 - back);
            if (at % TEAM == owner) next[i] = first[at], first[at] = i;
          });
    });
  }

  // Sets each of the totals to the sum of the value(i) that go there.
  template <class T, class Place, class Value>
  INLINE void add_up(Array<T> totals, Place, Value value) const {
    struct Head {
      T value;
      int32_t next;
    };
    phase<READ_AHEAD>(
        size,
        [&](Index at) INLINED {
          const int32_t i = first[at], any = i == END ? 0 : i;  // so that no read needs a branch
          const Head head = {value(any), next[any]};
          return i == END ? Head{T{}, END} : head;
        },
        [&](Index at, Head sum) INLINED {
          UNROLL_BY(1) for (int32_t i = sum.next; i != END; i = next[i]) sum.value += value(i);
          totals[at] = sum.value;
        });
  }
};
