// Which libraries this processor can run. Python asks the portable one.
#include "arguments.hpp"
#if defined(__x86_64__)
#include <cpuid.h>
#endif

// 0: portable only; 1: AVX2 too; 2: AVX-512 too. The operating system must save their registers.
EXPORTED int twrc_isa_level() {
#if defined(__x86_64__)
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA)) return 0;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2) || !has(saved, 0x06)) return 0;
  return 1 + (has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL) && has(saved, 0xe6));
#else
  return 0;
#endif
}
