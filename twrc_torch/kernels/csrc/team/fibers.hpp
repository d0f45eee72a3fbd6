// Switches between stacks within one thread of the host. The systems' own calls for that take a
// hundred times as long, and a team meets at a barrier some fifty times in an iteration.
#pragma once
#include "base.hpp"

struct Fiber {
  void *stack, *frame, *resume;

  // One that will call `start`, which must not return, on the stack that ends at `top`.
  static Fiber fresh(char* top, void (*start)()) {
    const uintptr_t aligned = (uintptr_t(top) & ~uintptr_t(15)) - 64;  // Windows writes above it
#ifdef __x86_64__
    return {(void*)(aligned - sizeof(void*)), nullptr, (void*)start};  // as if it had been called
#else
    return {(void*)aligned, nullptr, (void*)start};
#endif
  }
};

// Returns when another fiber switches to `from`. The compiler saves whatever is in the registers.
OUTLINED inline void switch_fibers(Fiber* from, Fiber* to) {
#ifdef __x86_64__
  asm volatile(
      "lea 1f(%%rip), %%rax\n mov %%rsp, 0(%0)\n mov %%rbp, 8(%0)\n mov %%rax, 16(%0)\n"
      "mov 0(%1), %%rsp\n mov 8(%1), %%rbp\n jmp *16(%1)\n1:"
      : "+S"(from), "+D"(to)
      :
      : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0",
        "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11",
        "xmm12", "xmm13", "xmm14", "xmm15", "cc", "memory");
#else  // 64-bit Arm
  register Fiber* saved asm("x0") = from;
  register Fiber* restored asm("x1") = to;
  asm volatile(
      "mov x2, sp\n adr x3, 1f\n stp x2, x29, [x0]\n str x3, [x0, 16]\n"
      "ldp x2, x29, [x1]\n ldr x30, [x1, 16]\n mov sp, x2\n ret\n1:"
      : "+r"(saved), "+r"(restored)
      :
      : "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14", "x15",
        "x16", "x17",
#ifdef __linux__  // the other systems reserve it
        "x18",
#endif
        "x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26", "x27", "x28", "x30", "v0", "v1", "v2",
        "v3", "v4", "v5", "v6", "v7", "v8", "v9", "v10", "v11", "v12", "v13", "v14", "v15", "v16",
        "v17", "v18", "v19", "v20", "v21", "v22", "v23", "v24", "v25", "v26", "v27", "v28", "v29",
        "v30", "v31", "cc", "memory");
#endif
}
