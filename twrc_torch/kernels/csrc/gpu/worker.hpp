// How a kernel runs on a GPU. Teams share nothing but the counter that hands out items.
#pragma once
#include "arguments.hpp"
#include "lanes.hpp"

constexpr int READ_AHEAD = 8;  // a thread waits some 600 cycles for memory

// Makes a call of the body, which finds what it needs on the stack. The registers would not hold a
// whole kernel's arrays.
template <class Body>
HOT_LOOP void apart(const Body& body) {
  body();
}

// Packed by gpu/launcher.py. With no items, a launch only measures: it writes the scratch bytes
// that a team needs to the counter.
struct Launch {
  int64_t first, end;  // of its items
  char* scratch;
  int64_t bytes_per_team;
  uint64_t* counter;
  Arguments arguments;
};

class Worker {
  const Index first, end, capacity, teams, team;
  char* const scratch;      // which INTERLEAVED teams share
  uint64_t* const counter;  // of the items taken after each team's first; null if there are none
  Index used = 0;
  bool started = false;

 public:
  INLINE explicit Worker(const Launch& launch)
      : first(launch.first), end(launch.end), capacity(launch.bytes_per_team),
        teams(TEAM > 1 ? gridDim.x : Index(gridDim.x) * blockDim.x),
        team(TEAM > 1 ? blockIdx.x : Index(blockIdx.x) * blockDim.x + threadIdx.x),
        scratch(launch.scratch + team / INTERLEAVED * INTERLEAVED * capacity),
        counter(launch.counter) {}

  INLINE void finish() const {
    if (only_measures() && team == 0 && rank() == 0) *counter = used;
  }

  // Uninitialised scratch memory.
  template <class T>
  INLINE Array<T> array(Index size) {
    const Index start = used;
    used += ceiling(size * sizeof(T), WIDE_LOAD) * WIDE_LOAD;
    if (only_measures()) size = 0;
    else if (used > capacity) __trap();
    return {reinterpret_cast<T*>(scratch + start * INTERLEAVED) + team % INTERLEAVED, size};
  }

  INLINE bool only_measures() const { return end == 0; }

  // Every thread of the warp must ask. That also brings them back into step.
  INLINE bool anyone(bool busy) const { return TEAM > 1 ? busy : __any_sync(~0u, busy); }

  INLINE bool take(Index& item) {
    const auto count = [&]() INLINED { return uint32_t(atomicAdd(counter, uint64_t(1))); };
    item = !started  ? first + team
           : counter ? first + teams + team_sum(rank() == 0 ? count() : 0)
                     : end;
    started = true;
    return item < end;
  }

  // Calls body(first, count) on groups of up to SIZE items.
  template <int SIZE = LANES, class Body>
  INLINE void each_group(Index, Body body) const {
    for (Index at = first + team * SIZE; at < end; at += teams * SIZE) {
      const int count = int(lesser(SIZE, end - at));
      if constexpr (TEAM == 1) body(at, count);  // which may be a single symbol's few steps
      else apart([&]() INLINED { body(at, count); });
    }
  }

  // The items are rows of `width`, all in one launch. Calls body(row, column) for every SIZE-th
  // column.
  template <int SIZE, class Body>
  INLINE void each_span(Index width, Body body) const {
    const Index spans = ceiling(width, SIZE), all = end / width * spans;
    for (Index at = team; at < all; at += teams) body(at / spans, at % spans * SIZE);
  }
};

template <auto KERNEL>
INLINE void run_thread(const Launch& launch) {
  Worker worker(launch);
  Call<KERNEL>::run(worker, launch.arguments);
  worker.finish();
}

// A TEAM_KERNEL is a KERNEL that can also be built for teams, and then its name ends in _team.
#ifdef __CUDACC_RTC__
// gpu/compiler.py adds the one entry point that it wants, so that no other is compiled.
#define KERNEL(name, ...)
#define TEAM_KERNEL(name, ...)
#ifdef TWRC_TEAMS
#define BOUNDS __launch_bounds__(TEAM, 2)
#else
#define BOUNDS
#endif
#define ENTRY_POINT(name, ...)                                         \
  extern "C" __global__ void BOUNDS twrc_##name(const Launch launch) { \
    run_thread<&__VA_ARGS__>(launch);                                  \
  }
#else
template <auto KERNEL>
Status emulated(const Launch& launch, Index blocks, Index threads, Emulation& emulation) {
  if (launch.arguments.count != Call<KERNEL>::COUNT) return WRONG_ARGUMENTS;
  return emulate(blocks, threads, emulation, [&] {
    return run_block(launch.scratch, launch.bytes_per_team, emulation,
                     [&]() OUTLINED { run_thread<KERNEL>(launch); });
  });
}

#define ENTRY_POINT(name, ...)                                                                 \
  EXPORTED int twrc_##name(const Launch* launch, Index blocks, Index threads, Emulation* own) { \
    return emulated<&__VA_ARGS__>(*launch, blocks, threads, *own);                             \
  }
#ifdef TWRC_TEAMS
#define KERNEL(name, ...)
#define TEAM_KERNEL(name, ...) ENTRY_POINT(name##_team, __VA_ARGS__)
#else
#define KERNEL ENTRY_POINT
#define TEAM_KERNEL ENTRY_POINT
#endif
#endif
