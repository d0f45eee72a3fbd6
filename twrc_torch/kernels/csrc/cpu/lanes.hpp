// One vector type for every instruction set, and loads that cope with ragged ends.
#pragma once
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "phases.hpp"

#if defined(__AVX512F__)
constexpr int LANES = 16;
#define X86(name) _mm512_##name##_ps
#elif defined(__AVX2__)
constexpr int LANES = 8;
#define X86(name) _mm256_##name##_ps
#else
constexpr int LANES = 4;
#if defined(__SSE2__)
#define X86(name) _mm_##name##_ps
#endif
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Words __attribute__((vector_size(4 * LANES)));

constexpr int WIDE_LOAD = alignof(Vec);

template <class T>
using Array = T*;

INLINE Vec splat(float x) { return x - Vec{}; }
INLINE Vec to_float(Ints x) { return __builtin_convertvector(x, Vec); }
INLINE Ints to_ints(Vec x) { return __builtin_convertvector(x, Ints); }
INLINE Vec as_floats(Words x) { return (Vec)x; }
INLINE Words as_words(Vec x) { return (Words)x; }

template <class V>
INLINE auto lane_of(const V& x, int lane) {
  return x[lane];
}
template <class V, class T>
INLINE void set_lane(V& x, int lane, T value) {
  x[lane] = value;
}

#ifdef X86
INLINE Vec vmin(Vec a, Vec b) { return X86(min)(a, b); }
INLINE Vec vmax(Vec a, Vec b) { return X86(max)(a, b); }
INLINE Vec vsqrt(Vec a) { return X86(sqrt)(a); }
#else
INLINE Vec vmin(Vec a, Vec b) { return a < b ? a : b; }
INLINE Vec vmax(Vec a, Vec b) { return a > b ? a : b; }
INLINE Vec vsqrt(Vec a) {
  for (int lane = 0; lane < LANES; ++lane) a[lane] = __builtin_sqrtf(a[lane]);
  return a;
}
#endif

INLINE float log_one_plus(float x) { return __builtin_log1pf(x); }

INLINE Words rotate_left(Words x, int by) {
#if defined(__AVX512F__)
  return (Words)_mm512_rolv_epi32((__m512i)x, _mm512_set1_epi32(by));
#else
  return x << by | x >> (32 - by);
#endif
}

INLINE Words lane_numbers() {
  Words numbers;
  UNROLL for (int lane = 0; lane < LANES; ++lane) numbers[lane] = lane;
  return numbers;
}

INLINE Vec load(const float* source, int count) {
  Vec x = {};
  if (count == LANES) std::memcpy(&x, source, sizeof x);
  else std::memcpy(&x, source, count * sizeof(float));
  return x;
}

INLINE Words low_words(const int64_t* source) {
  typedef int64_t Wide __attribute__((vector_size(8 * LANES)));
  Wide x;
  std::memcpy(&x, source, sizeof x);
  return __builtin_convertvector(x, Words);
}

INLINE void store(float* target, Vec x, int count) {
  if (count == LANES) std::memcpy(target, &x, sizeof x);
  else std::memcpy(target, &x, count * sizeof(float));
}

// Interleaves a and b, element by element, into low and high.
INLINE void zip(Vec a, Vec b, Vec& low, Vec& high) {
#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(...) __builtin_shuffle(a, b, Ints{__VA_ARGS__})
#endif
#define PAIRS(i) i, i + LANES, i + 1, i + 1 + LANES
#if defined(__AVX512F__)
  low = SHUFFLE(PAIRS(0), PAIRS(2), PAIRS(4), PAIRS(6));
  high = SHUFFLE(PAIRS(8), PAIRS(10), PAIRS(12), PAIRS(14));
#elif defined(__AVX2__)
  low = SHUFFLE(PAIRS(0), PAIRS(2));
  high = SHUFFLE(PAIRS(4), PAIRS(6));
#else
  low = SHUFFLE(PAIRS(0));
  high = SHUFFLE(PAIRS(2));
#endif
}

// One perfect shuffle of N vectors read as a single array: it rotates each index left by a bit.
template <int N>
INLINE void riffle(Vec* tile) {
  Vec next[N];
  UNROLL for (int i = 0; i < N / 2; ++i)
      zip(tile[i], tile[i + N / 2], next[2 * i], next[2 * i + 1]);
  UNROLL for (int i = 0; i < N; ++i) tile[i] = next[i];
}

// Reads N vectors as a matrix of ROWS rows, and transposes it.
template <int N, int ROWS>
INLINE void transpose(Vec* tile) {
  riffle<N>(tile);
  if constexpr (ROWS > 2) transpose<N, ROWS / 2>(tile);
}

INLINE void transposed(Vec* tile) { transpose<LANES, LANES>(tile); }

template <int WIDTH>
INLINE void short_rows_to_lanes(const float* rows, Vec* columns) {
  Vec tile[WIDTH];
  UNROLL for (int i = 0; i < WIDTH; ++i) tile[i] = load(rows + i * LANES, LANES);
  transpose<WIDTH, LANES>(tile);
  UNROLL for (int i = 0; i < WIDTH; ++i) columns[i] = tile[i];
}

// Puts each of `count` consecutive rows in a lane. Unused lanes hold zero.
inline void float_rows_to_lanes(const float* rows, Index width, int count, Vec* columns) {
  if (count == LANES && width == 2) return short_rows_to_lanes<2>(rows, columns);
  if (count == LANES && width == 4) return short_rows_to_lanes<4>(rows, columns);
  if (count == LANES && width == 8) return short_rows_to_lanes<8>(rows, columns);
  if (count == LANES && width == 16) return short_rows_to_lanes<16>(rows, columns);
  Index column = 0;
  for (; column + LANES <= width; column += LANES) {
    Vec tile[LANES];
    UNROLL for (int row = 0; row < LANES; ++row)
      tile[row] = row < count ? load(rows + row * width + column, LANES) : Vec{};
    transpose<LANES, LANES>(tile);
    UNROLL for (int i = 0; i < LANES; ++i) columns[column + i] = tile[i];
  }
  for (; column < width; ++column) {
    columns[column] = Vec{};
    for (int row = 0; row < count; ++row) columns[column][row] = rows[row * width + column];
  }
}

template <int WIDTH>
INLINE void lanes_to_short_rows(const Vec* columns, float* rows) {
  Vec tile[WIDTH];
  UNROLL for (int i = 0; i < WIDTH; ++i) tile[i] = columns[i];
  transpose<WIDTH, WIDTH>(tile);
  UNROLL for (int i = 0; i < WIDTH; ++i) store(rows + i * LANES, tile[i], LANES);
}

inline void lanes_to_float_rows(const Vec* columns, Index width, int count, float* rows) {
  if (count == LANES && width == 2) return lanes_to_short_rows<2>(columns, rows);
  if (count == LANES && width == 4) return lanes_to_short_rows<4>(columns, rows);
  if (count == LANES && width == 8) return lanes_to_short_rows<8>(columns, rows);
  if (count == LANES && width == 16) return lanes_to_short_rows<16>(columns, rows);
  Index column = 0;
  for (; column + LANES <= width; column += LANES) {
    Vec tile[LANES];
    UNROLL for (int i = 0; i < LANES; ++i) tile[i] = columns[column + i];
    transpose<LANES, LANES>(tile);
    UNROLL for (int row = 0; row < LANES; ++row)
      if (row < count) store(rows + row * width + column, tile[row], LANES);
  }
  for (; column < width; ++column)
    for (int row = 0; row < count; ++row) rows[row * width + column] = columns[column][row];
}

// For rows whose width is known when compiling: their columns can stay in registers.
template <int WIDTH>
INLINE void rows_to_lanes(const float* rows, Index, int count, Local<Vec, WIDTH>& columns) {
  Vec ragged[WIDTH];
  if (count < LANES) {
    std::memset(ragged, 0, sizeof ragged);
    rows = static_cast<float*>(std::memcpy(ragged, rows, count * WIDTH * sizeof(float)));
  }
  UNROLL for (int i = 0; i < WIDTH * LANES; i += 16) __builtin_prefetch(rows + 1024 + i);
  short_rows_to_lanes<WIDTH>(rows, columns.item);
}

template <int WIDTH>
INLINE void lanes_to_rows(const Local<Vec, WIDTH>& columns, Index, int count, float* rows) {
  Vec ragged[WIDTH];
  lanes_to_short_rows<WIDTH>(columns.item, count < LANES ? reinterpret_cast<float*>(ragged) : rows);
  if (count < LANES) std::memcpy(rows, ragged, count * WIDTH * sizeof(float));
}

// For rows of `length` items, each made of floats.
template <class Columns>
INLINE void rows_to_lanes(const float* rows, Index length, int count, Columns&& columns) {
  constexpr int FLOATS = sizeof(columns[0]) / sizeof(Vec);
  float_rows_to_lanes(rows, length * FLOATS, count, reinterpret_cast<Vec*>(&columns[0]));
}

template <class Columns>
INLINE void lanes_to_rows(const Columns& columns, Index length, int count, float* rows) {
  constexpr int FLOATS = sizeof(columns[0]) / sizeof(Vec);
  lanes_to_float_rows(reinterpret_cast<const Vec*>(&columns[0]), length * FLOATS, count, rows);
}

template <class T>
INLINE void prefetch(Array<T> items, Index i) {
  UNROLL for (size_t byte = 0; byte < sizeof(T); byte += 64)
    __builtin_prefetch(reinterpret_cast<const char*>(items + i) + byte);
}

INLINE void prefetch_floats(const float* first) { __builtin_prefetch(first); }
