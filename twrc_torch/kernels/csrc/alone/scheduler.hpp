// Emulates threads that share nothing, by running one after another.
#pragma once
#include <csetjmp>

#include "emulated.hpp"

inline thread_local std::jmp_buf trapped;  // exceptions would double the time to build

[[noreturn]] inline void __trap() noexcept { std::longjmp(trapped, 1); }

template <class Thread>
Status run_block(char*, Index, Emulation&, Thread thread) {
  if (setjmp(trapped)) return OUT_OF_BOUNDS;
  for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) thread();
  return DONE;
}
