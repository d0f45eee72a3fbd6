// A block of GPU threads that works on one frame at a time.
#pragma once
#include "base.hpp"

constexpr int TEAM = 256;                // threads; as in gpu/launcher.py
constexpr int WHITEBOARD_BYTES = 28672;  // of shared memory; two teams fit a T4's multiprocessor
constexpr int GROUP = 16;                // a team is GROUP groups of GROUP threads

struct Notes {  // what the threads tell each other, with one word for each thread and each group
  uint32_t of_threads[TEAM], of_groups[GROUP];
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
  static_assert(sizeof(T) == sizeof(uint32_t) && GROUP * GROUP == TEAM);
  const auto combined = [&](uint32_t* words, int stride) INLINED {
    T all[GROUP];
    UNROLL for (int i = 0; i < GROUP; ++i) memcpy(&all[i], &watched(words[i * stride]), sizeof(T));
    UNROLL for (int i = 1; i < GROUP; ++i) all[0] = combine(all[0], all[i]);
    return all[0];
  };
  memcpy(&watched(notes().of_threads[rank()]), &own, sizeof(T));
  barrier();
  if (rank() < GROUP) {
    own = combined(notes().of_threads + rank(), GROUP);
    memcpy(&watched(notes().of_groups[rank()]), &own, sizeof(T));
  }
  barrier();
  return combined(notes().of_groups, 1);
}
