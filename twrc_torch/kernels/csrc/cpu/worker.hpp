// How a kernel runs on the CPU: threads that take items from one queue.
#pragma once
#include <atomic>
#include <memory>
#include <new>
#include <thread>
#include <vector>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "arguments.hpp"
#include "denormals.hpp"
#include "lanes.hpp"

constexpr int READ_AHEAD = 1;  // the processor does it by itself

class Worker {
  const Index items;
  std::atomic<Index>& next;
  struct Release {
    std::align_val_t alignment;
    void operator()(void* memory) const { ::operator delete(memory, alignment); }
  };
  std::vector<std::unique_ptr<void, Release>> buffers;

 public:
  Worker(Index items, std::atomic<Index>& next) : items(items), next(next) {}

  // Uninitialised scratch memory. Large arrays ask for huge pages, which are far cheaper to fault
  // in and to stream through.
  template <class T>
  Array<T> array(Index size) {
    constexpr size_t HUGE_PAGE = 2 << 20;
    const size_t bytes = size * sizeof(T), unit = bytes >= HUGE_PAGE / 4 ? HUGE_PAGE : 64;
    const size_t rounded = (bytes / unit + 1) * unit;
    const std::align_val_t alignment{unit};
    buffers.emplace_back(nullptr, Release{alignment}).reset(::operator new(rounded, alignment));
    void* const memory = buffers.back().get();
#ifdef MADV_HUGEPAGE
    if (unit == HUGE_PAGE) madvise(memory, rounded, MADV_HUGEPAGE);
#endif
    return static_cast<T*>(memory);
  }

  bool only_measures() const { return false; }
  bool anyone(bool busy) const { return busy; }
  bool take(Index& first, Index count = 1) { return (first = next.fetch_add(count)) < items; }

  // Calls body(first, count) on groups of up to SIZE items, claiming `run` groups at a time.
  template <int SIZE = LANES, class Body>
  INLINE void each_group(Index run, Body body) {
    for (Index first; take(first, run * SIZE);)
      for (Index at = first; at < lesser(items, first + run * SIZE); at += SIZE)
        body(at, int(lesser(SIZE, items - at)));
  }

  // The items are rows of `width`. Calls body(row, column) for every SIZE-th column.
  template <int SIZE, class Body>
  INLINE void each_span(Index width, Body body) {
    for (Index first; take(first, width);)
      for (Index row = first / width, column = 0; column < width; column += SIZE) body(row, column);
  }
};

template <auto KERNEL>
Status run_on_threads(const Arguments& arguments, Index items, Index threads) {
  if (arguments.count != Call<KERNEL>::COUNT) return WRONG_ARGUMENTS;
  std::atomic<Index> next{0};
  std::atomic<Status> status{DONE};
  const auto work = [&] {
    [[maybe_unused]] FlushDenormals mode;
    try {
      Worker worker(items, next);
      Call<KERNEL>::run(worker, arguments);
    } catch (const std::bad_alloc&) {
      status = OUT_OF_MEMORY;
    }
  };
  std::vector<std::thread> helpers;
  try {
    for (Index i = 1; i < threads; ++i) helpers.emplace_back(work);
  } catch (const std::exception&) {
    // The threads that did start empty the queue.
  }
  work();
  for (auto& helper : helpers) helper.join();
  return status;
}

#define KERNEL(name, ...)                                                               \
  EXPORTED int twrc_##name(const Arguments* arguments, Index items, Index threads) { \
    return run_on_threads<&__VA_ARGS__>(*arguments, items, threads);                    \
  }
#define TEAM_KERNEL KERNEL
