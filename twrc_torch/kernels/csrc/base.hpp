// What every kernel needs. NVRTC has no standard library, so the shared headers use none.
#pragma once

#define PRAGMA(text) _Pragma(#text)
#ifdef __CUDACC_RTC__
using int64_t = long long;
using uint64_t = unsigned long long;
using int32_t = int;
using uint32_t = unsigned;
using uint16_t = unsigned short;
using uint8_t = unsigned char;
#define UNROLL PRAGMA(unroll)
#define UNROLL_BY(count) PRAGMA(unroll count)
#else
#include <cstdint>
#include <cstring>
#define UNROLL PRAGMA(GCC unroll 16)
#define UNROLL_BY(count) PRAGMA(GCC unroll count)
#endif

#ifdef TWRC_EMULATED  // its speed matters less than the time to build it
#define INLINE inline
#define INLINED
#else
#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))
#endif
#define OUTLINED __attribute__((noinline))
#define HOT_LOOP OUTLINED  // so that it has all the registers, and compiles quickly
#ifdef __CUDACC_RTC__
#define HOT_ON_CPU INLINE  // for a short loop: on a GPU, a call moves its objects to the stack
#else
#define HOT_ON_CPU OUTLINED
#endif

using Index = int64_t;

INLINE Index lesser(Index a, Index b) { return a < b ? a : b; }
INLINE Index ceiling(Index size, Index unit) { return (size + unit - 1) / unit; }

// An index that comes from a tensor is never trusted to address memory.
INLINE Index within(Index index, Index size) { return uint64_t(index) < uint64_t(size) ? index : 0; }

template <int I>
struct Constant {
  constexpr operator int() const { return I; }
};

// Calls body(i) with i = 0 .. N - 1 as compile-time constants.
template <int N, class Body>
INLINE void unrolled(Body body) {
  if constexpr (N > 1) unrolled<N - 1>(body);
  body(Constant<N - 1>{});
}

// Calls body(i) with i = 0 .. count - 1, unrolled if the count is KNOWN once this is inlined.
template <bool KNOWN, class Body>
INLINE void each(int count, Body body) {
  if constexpr (KNOWN) {
    UNROLL for (int i = 0; i < count; ++i) body(i);
  } else {
    UNROLL_BY(1) for (int i = 0; i < count; ++i) body(i);
  }
}

// Calls use(i, read(i)), with AHEAD reads under way at once.
template <int AHEAD, class Read, class Use>
INLINE void read_ahead(Index count, Read read, Use use) {
  Index first = 0;
  if constexpr (AHEAD > 1) {  // without these braces, NVRTC drops the second loop too
    for (; first + AHEAD <= count; first += AHEAD) {
      decltype(read(0)) items[AHEAD];
      UNROLL for (int i = 0; i < AHEAD; ++i) items[i] = read(first + i);
      UNROLL for (int i = 0; i < AHEAD; ++i) use(first + i, items[i]);
    }
  }
  UNROLL_BY(1) for (; first < count; ++first) use(first, read(first));
}

// An array that can stay in registers.
template <class T, int N>
struct Local {
  T item[N];
  INLINE T& operator[](Index i) { return item[i]; }
  INLINE const T& operator[](Index i) const { return item[i]; }
};

// N items in registers or, if N is 0 since the size is not known at compile time, `scratch`.
template <class T, int N, class Scratch>
INLINE auto local_or(Scratch scratch) {
  if constexpr (N == 0) return scratch;
  else return Local<T, N>{};
}
