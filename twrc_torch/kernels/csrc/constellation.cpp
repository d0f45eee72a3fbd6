// The likelihoods of any constellation, one symbol to a lane; twins of algorithms/constellation.py.
#include "points.hpp"

constexpr Index RUN = 16;

// The arguments after `second` are the points' Geometry. The terminals have `rows` and `columns`
// points.
INLINE void rayleigh_table(Worker& worker, const float* all_z, const float* all_snr,
                           const float* first, const float* second, const float* of_first,
                           const float* of_second, const float* overlap, const float* area,
                           float* out, Index dimensions, Index rows, Index columns) {
  const Array<Complex> z = worker.array<Complex>(dimensions), c2 = worker.array<Complex>(columns);
  const Array<Vec> snr = worker.array<Vec>(2), table = worker.array<Vec>(rows * columns);
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    rows_to_lanes(all_z + 2 * at * dimensions, dimensions, count, z);
    rows_to_lanes(all_snr + 2 * at, 2, count, snr);
    const Vec s1 = snr[0], s2 = snr[1];
    for (Index q2 = 0; q2 < columns; ++q2) c2[q2] = correlation(second, q2, z, dimensions);
    for (Index q1 = 0, pair = 0; q1 < rows; ++q1) {
      const Complex c1 = correlation(first, q1, z, dimensions);
      const Vec a = 1.f + s1 * of_first[q1], share = s1 / a, alone = c1.power() * share;
      const Complex gain = c1 * share;
      for (Index q2 = 0; q2 < columns; ++q2, ++pair) {
        const Vec determinant = a + s2 * (of_second[q2] + s1 * area[pair]);
        const Complex rest = c2[q2] - entry(overlap, pair) * gain;
        table[pair] = alone - vlog2(determinant) * LN_2 + rest.power() * (s2 * a / determinant);
      }
    }
    lanes_to_rows(table, rows * columns, count, out + at * rows * columns);
  });
}

INLINE void coherent_table(Worker& worker, const float* all_z, const float* all_gains,
                           const float* first, const float* second, float* out, Index dimensions,
                           Index rows, Index columns) {
  const Array<Complex> z = worker.array<Complex>(dimensions), gains = worker.array<Complex>(2);
  const Array<Complex> left = worker.array<Complex>(dimensions);
  const Array<Complex> signals = worker.array<Complex>(columns * dimensions);
  const Array<Vec> table = worker.array<Vec>(rows * columns);
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    rows_to_lanes(all_z + 2 * at * dimensions, dimensions, count, z);
    rows_to_lanes(all_gains + 4 * at, 2, count, gains);
    const Complex g1 = gains[0], g2 = gains[1];
    for (Index i = 0; i < columns * dimensions; ++i) signals[i] = g2 * entry(second, i);
    for (Index q1 = 0; q1 < rows; ++q1) {
      for (Index d = 0; d < dimensions; ++d)
        left[d] = z[d] - g1 * entry(first, q1 * dimensions + d);
      for (Index q2 = 0; q2 < columns; ++q2) {
        Vec distance = {};
        for (Index d = 0; d < dimensions; ++d)
          distance += (left[d] - signals[q2 * dimensions + d]).power();
        table[q1 * columns + q2] = -distance;
      }
    }
    lanes_to_rows(table, rows * columns, count, out + at * rows * columns);
  });
}

KERNEL(rayleigh_table, rayleigh_table)
KERNEL(coherent_table, coherent_table)
