// How a kernel runs on a GPU. Threads share nothing but the counter that hands out items.
#pragma once
#include "arguments.hpp"
#include "lanes.hpp"

constexpr int READ_AHEAD = 8;  // a thread waits some 600 cycles for memory
#ifdef __CUDACC_RTC__
#define HOT_LOOP INLINE  // a call would move its object to the stack
#else
#define HOT_LOOP OUTLINED
#endif

// Packed by gpu/launcher.py. With no items, a launch only measures: it writes the scratch bytes
// that a thread needs to the counter.
struct Launch {
  int64_t items;
  char* scratch;
  int64_t bytes_per_thread;
  uint64_t* counter;
  Arguments arguments;
};

class Worker {
  const Index items, capacity, threads, thread;
  char* const scratch_of_warp;
  uint64_t* const counter;  // of the items taken after each thread's first; null if there are none
  Index used = 0;
  bool started = false;

 public:
  INLINE explicit Worker(const Launch& launch)
      : items(launch.items), capacity(launch.bytes_per_thread),
        threads(Index(gridDim.x) * blockDim.x),
        thread(Index(blockIdx.x) * blockDim.x + threadIdx.x),
        scratch_of_warp(launch.scratch + thread / WARP * WARP * capacity),
        counter(launch.counter) {}

  INLINE void finish() const {
    if (only_measures() && thread == 0) *counter = used;
  }

  // Uninitialised scratch memory.
  template <class T>
  INLINE Array<T> array(Index size) {
    const Index start = used;
    used += ceiling(size * sizeof(T), WIDE_LOAD) * WIDE_LOAD;
    if (only_measures()) size = 0;
    else if (used > capacity) __trap();
    return {reinterpret_cast<T*>(scratch_of_warp + start * WARP) + thread % WARP, size};
  }

  INLINE bool only_measures() const { return items == 0; }

  // Every thread of the warp must ask. That also brings them back into step.
  INLINE bool anyone(bool busy) const { return __any_sync(~0u, busy); }

  INLINE bool take(Index& item) {
    item = !started ? thread : threads >= items ? items : threads + atomicAdd(counter, uint64_t(1));
    started = true;
    return item < items;
  }

  // Calls body(first, count) on groups of up to SIZE items.
  template <int SIZE = LANES, class Body>
  INLINE void each_group(Index, Body body) const {
    for (Index at = thread * SIZE; at < items; at += threads * SIZE)
      body(at, int(lesser(SIZE, items - at)));
  }

  // The items are rows of `width`. Calls body(row, column) for every SIZE-th column.
  template <int SIZE, class Body>
  INLINE void each_span(Index width, Body body) const {
    const Index spans = ceiling(width, SIZE), all = items / width * spans;
    for (Index at = thread; at < all; at += threads) body(at / spans, at % spans * SIZE);
  }
};

template <auto KERNEL>
INLINE void run_thread(const Launch& launch) {
  Worker worker(launch);
  Call<KERNEL>::run(worker, launch.arguments);
  worker.finish();
}

#ifdef __CUDACC_RTC__
// gpu/compiler.py adds the one entry point that it wants, so that no other is compiled.
#define KERNEL(name, ...)
#define ENTRY_POINT(name, ...)                                    \
  extern "C" __global__ void twrc_##name(const Launch launch) { \
    run_thread<&__VA_ARGS__>(launch);                             \
  }
#else
#define KERNEL(name, ...)                                                                        \
  EXPORTED int twrc_##name(const Launch* launch, Index blocks, Index threads, int64_t* moved) { \
    if (launch->arguments.count != Call<&__VA_ARGS__>::COUNT) return WRONG_ARGUMENTS;            \
    return emulate(blocks, threads, moved, [&]() OUTLINED { run_thread<&__VA_ARGS__>(*launch); }); \
  }
#endif
