// A block of GPU threads that works on one frame at a time.
#pragma once
#include "base.hpp"

constexpr int TEAM = 128;                // threads; as in gpu/launcher.py
constexpr int WHITEBOARD_BYTES = 28672;  // of shared memory; two teams fit a T4's multiprocessor
constexpr int GROUPS = 16;               // of threads, whose numbers are combined first

struct Notes {  // what the threads tell each other, with one word for each thread and each group
  uint32_t of_threads[TEAM], of_groups[GROUPS];
};

#ifdef __CUDACC_RTC__
__shared__ Notes shared_notes;
__shared__ __align__(16) char shared_whiteboard[WHITEBOARD_BYTES];
INLINE Notes& notes() { return shared_notes; }
INLINE char* whiteboard_memory() { return shared_whiteboard; }
INLINE void barrier() { __syncthreads(); }

// Marks an access to memory that the team shares, so that the emulator can look for races.
template <class T>
INLINE T& watched(T& item) {
  return item;
}
#else
#include "scheduler.hpp"
#endif

INLINE int rank() { return threadIdx.x; }

// Combines a word from every thread, always in the same order, and gives each thread the result.
template <class T, class Combine>
INLINE T across_team(T own, Combine combine) {
  static_assert(sizeof(T) == sizeof(uint32_t));
  const auto combined = [&](uint32_t* words, int count, int stride) INLINED {
    T result, next;
    each<true>(count, [&](int i) INLINED {
      memcpy(&next, &watched(words[i * stride]), sizeof(T));
      result = i ? combine(result, next) : next;
    });
    return result;
  };
  memcpy(&watched(notes().of_threads[rank()]), &own, sizeof(T));
  barrier();
  if (rank() < GROUPS) {
    own = combined(notes().of_threads + rank(), TEAM / GROUPS, GROUPS);
    memcpy(&watched(notes().of_groups[rank()]), &own, sizeof(T));
  }
  barrier();
  return combined(notes().of_groups, GROUPS, 1);
}
