// Which libraries this processor can run. Python asks the portable one.
#include "arguments.hpp"

// 0: portable only; 1: AVX2 too; 2: AVX-512 too.
EXPORTED int twrc_isa_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
              __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"));
#else
  return 0;
#endif
}
