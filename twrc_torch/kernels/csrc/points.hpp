// The points of a constellation, which are the same in every lane.
#pragma once
#include "complex.hpp"
#include "elementary.hpp"
#include "worker.hpp"

// The i-th number of a complex array, in every lane.
INLINE Complex entry(const float* numbers, Index i) {
  return {splat(numbers[2 * i]), splat(numbers[2 * i + 1])};
}

// The conjugate of the point q, times z.
INLINE Complex correlation(const float* points, Index q, Array<Complex> z, Index dimensions) {
  Complex sum = {};
  for (Index d = 0; d < dimensions; ++d) sum = sum + entry(points, q * dimensions + d).conj() * z[d];
  return sum;
}
