// On a GPU a thread is one lane. Threads that work alone interleave their arrays within a warp.
#pragma once
#include "phases.hpp"
#ifndef __CUDACC_RTC__
#include "scheduler.hpp"
#endif

constexpr int LANES = 1, WARP = 32, INTERLEAVED = TEAM == 1 ? WARP : 1;
constexpr int WIDE_LOAD = 16;  // the alignment that lets four floats move at once

using Vec = float;
using Ints = int32_t;
using Words = uint32_t;

INLINE Vec splat(float x) { return x; }
INLINE Vec to_float(Ints x) { return float(x); }
INLINE Ints to_ints(Vec x) { return Ints(x); }
INLINE Vec as_floats(Words x) { return __uint_as_float(x); }
INLINE Words as_words(Vec x) { return __float_as_uint(x); }
INLINE Vec vmin(Vec a, Vec b) { return fminf(a, b); }
INLINE Vec vmax(Vec a, Vec b) { return fmaxf(a, b); }
INLINE Vec vsqrt(Vec a) { return sqrtf(a); }
INLINE float log_one_plus(float x) { return log1pf(x); }
INLINE Words rotate_left(Words x, int by) { return x << by | x >> (32 - by); }
INLINE Words lane_numbers() { return 0; }

template <class V>
INLINE V lane_of(V x, int) {
  return x;
}
template <class V, class T>
INLINE void set_lane(V& x, int, T value) {
  x = value;
}

INLINE Vec load(const float* source, int) { return *source; }
INLINE Words low_words(const int64_t* source) { return Words(*source); }
INLINE void store(float* target, Vec x, int) { *target = x; }
INLINE void transposed(Vec*) {}
INLINE void zip(Vec a, Vec b, Vec& low, Vec& high) { low = a, high = b; }

#ifdef __CUDACC_RTC__
INLINE void count_traffic(Index) {}
struct Bounds {
  INLINE Bounds(Index = 0) {}
  INLINE Bounds after(Index) const { return {}; }
  INLINE void check(Index) const {}
};
#endif

template <class T>
class Array : Bounds {
  T* first;

 public:
  Array() = default;
  INLINE Array(T* first, Bounds bounds) : Bounds(bounds), first(first) {}
  INLINE Array operator+(Index skipped) const {
    return {first + skipped * INTERLEAVED, after(skipped)};
  }
  INLINE T& operator[](Index i) const { return watched(unwatched(i)); }
  INLINE T& unwatched(Index i) const {
    check(i);
    count_traffic(sizeof(T));
    return first[i * INTERLEAVED];
  }
};

template <class T>
INLINE void prefetch(Array<T>, Index) {}
INLINE void prefetch_floats(const float*) {}

// Copies a row of `length` items, each made of floats, to `columns`.
template <class Columns>
INLINE void rows_to_lanes(const float* rows, Index length, int, Columns&& columns) {
  constexpr int FLOATS = sizeof(columns[0]) / sizeof(float);
  phase<8>(
      length,
      [&](Index i) INLINED {
        Local<float, FLOATS> item;
        UNROLL for (int part = 0; part < FLOATS; ++part) item[part] = rows[i * FLOATS + part];
        return item;
      },
      [&](Index i, const auto& item) INLINED {
        float* const target = reinterpret_cast<float*>(&columns[i]);
        UNROLL for (int part = 0; part < FLOATS; ++part) target[part] = item[part];
      });
}

template <class Columns>
INLINE void lanes_to_rows(const Columns& columns, Index length, int, float* rows) {
  constexpr int FLOATS = sizeof(columns[0]) / sizeof(float);
  phase<8>(
      length, [&](Index i) INLINED { return columns[i]; },
      [&](Index i, const auto& item) INLINED {
        const float* const source = reinterpret_cast<const float*>(&item);
        UNROLL for (int part = 0; part < FLOATS; ++part) rows[i * FLOATS + part] = source[part];
      });
}
