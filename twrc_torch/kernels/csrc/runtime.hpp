// Threads, floating-point mode and the C calling convention shared by all kernels.
#pragma once
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <memory>
#include <thread>
#include <type_traits>
#include <vector>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "simd.hpp"

// Every kernel returns 0, or 1 if it ran out of memory.
#define KERNEL extern "C" __attribute__((visibility("default"))) int

// Denormals are slow, and the kernels treat them as zero. The caller's mode is restored.
class FlushDenormals {
#if defined(__SSE2__)
  const unsigned saved = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#elif defined(__aarch64__)
  uint64_t saved;

 public:
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved));
    asm volatile("msr fpcr, %0" ::"r"(saved | 1 << 24));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" ::"r"(saved)); }
#endif
};

// Uninitialised, aligned scratch memory. Large buffers ask for huge pages, which are far cheaper
// to fault in and to stream through.
template <class T>
class Buffer {
  std::unique_ptr<T, decltype(&std::free)> items{nullptr, std::free};

 public:
  explicit Buffer(Index size) {
    constexpr size_t HUGE_PAGE = 2 << 20;
    const size_t bytes = size * sizeof(T), unit = bytes >= HUGE_PAGE / 4 ? HUGE_PAGE : 64;
    const size_t rounded = (bytes / unit + 1) * unit;
    items.reset(static_cast<T*>(std::aligned_alloc(unit, rounded)));
    if (!items) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (unit == HUGE_PAGE) madvise(items.get(), rounded, MADV_HUGEPAGE);
#endif
  }
  operator T*() const { return items.get(); }
};

// Hands out the items 0 .. size - 1 to whichever thread asks next.
class Queue {
  std::atomic<Index> next{0};

 public:
  const Index size;
  explicit Queue(Index size) : size(size) {}
  bool take(Index& first, Index count = 1) { return (first = next.fetch_add(count)) < size; }

  // Calls body(first, count) on groups of up to LANES items, claiming `run` groups at a time.
  template <class Body>
  void each_group(Index run, Body body) {
    for (Index first; take(first, run * LANES);)
      for (Index at = first; at < std::min(size, first + run * LANES); at += LANES)
        body(at, lanes_for(size - at));
  }
};

// Runs work(queue) on up to `threads` threads, each of which should have `grain` items to do.
template <class Work>
int in_parallel(Index items, Index grain, Index threads, Work work) {
  Queue queue(items);
  std::atomic<int> failed{0};
  const auto guarded = [&] {
    [[maybe_unused]] FlushDenormals mode;
    try {
      work(queue);
    } catch (const std::bad_alloc&) {
      failed = 1;
    }
  };
  std::vector<std::thread> helpers;
  try {
    for (Index i = 1; i < threads && i * grain < items; ++i) helpers.emplace_back(guarded);
  } catch (const std::exception&) {
    // The threads that did start empty the queue.
  }
  guarded();
  for (auto& helper : helpers) helper.join();
  return failed;
}

// Turns the run-time choice of decoder into template arguments: body(users, max_log).
template <class Body>
int with_decoder(Index users, Index max_log, Body body) {
  constexpr std::integral_constant<int, 1> one;
  constexpr std::integral_constant<int, 2> two;
  if (users == 1) return max_log ? body(one, std::true_type{}) : body(one, std::false_type{});
  return max_log ? body(two, std::true_type{}) : body(two, std::false_type{});
}
