// Stands in for CUDA, so that the GPU's code runs on the host; a scheduler.hpp runs the threads.
// It also checks every index into scratch memory, and counts the bytes that move.
#pragma once
#include "../cpu/denormals.hpp"
#include "arguments.hpp"

struct Coordinate {
  unsigned x;
};
inline thread_local Coordinate gridDim, blockDim, blockIdx, threadIdx;
inline thread_local int64_t traffic;

struct Emulation {          // as in gpu/emulator.py
  int64_t moved;            // bytes to and from scratch memory, which are added to
  int64_t skipped_barrier;  // the line of one that is left out, to test the emulator
};

#define fminf(a, b) ((a) < (b) ? (a) : (b))
#define fmaxf(a, b) ((a) > (b) ? (a) : (b))
#define sqrtf __builtin_sqrtf
#define log1pf __builtin_log1pf

INLINE float __uint_as_float(uint32_t x) { return __builtin_bit_cast(float, x); }
INLINE uint32_t __float_as_uint(float x) { return __builtin_bit_cast(uint32_t, x); }
INLINE int __any_sync(unsigned, int predicate) { return predicate; }
INLINE uint64_t atomicAdd(uint64_t* total, uint64_t more) { return (*total += more) - more; }
[[noreturn]] inline void __trap() noexcept;

INLINE void count_traffic(Index bytes) { traffic += bytes; }

struct Bounds {
  Index size;
  INLINE Bounds(Index size = 0) : size(size) {}
  INLINE Bounds after(Index skipped) const { return skipped < size ? size - skipped : 0; }
  INLINE void check(Index i) const {
    if (uint64_t(i) >= uint64_t(size)) __trap();
  }
};

// block() runs the block at blockIdx, and returns a Status.
template <class Block>
Status emulate(Index blocks, Index threads, Emulation& emulation, Block block) {
  [[maybe_unused]] FlushDenormals mode;
  gridDim.x = blocks, blockDim.x = threads, traffic = 0;
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x)
    if (const Status status = block()) return status;
  emulation.moved += traffic;
  return DONE;
}
