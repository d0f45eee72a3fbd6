// The gradients of constellation.cpp, whose arguments come first. A gradient of a complex number
// holds those of its two parts, as in torch.
//
// An item is a chunk of symbols. What all symbols share gets a row of `of_shared` from each chunk.
#include "points.hpp"

// Calls body(at, count) on the symbols of each chunk, and writes out what it added to `sums`.
template <class Body>
INLINE void each_chunk(Worker& worker, Index symbols, Index chunk, Array<Complex> sums, Index size,
                       float* of_shared, Body body) {
  worker.each_group<1>(1, [&](Index item, int) INLINED {
    fill(sums, size, Complex{Vec{}, Vec{}});
    const Index end = lesser(symbols, (item + 1) * chunk);
    for (Index at = item * chunk; at < end; at += LANES) body(at, lanes_for(end - at));
    for (Index i = 0; i < size; ++i) {
      of_shared[2 * (item * size + i)] = sum_of_lanes(sums[i].re);
      of_shared[2 * (item * size + i) + 1] = sum_of_lanes(sums[i].im);
    }
  });
}

// The complex rows of `of_shared` hold the gradients of the first's points and the second's, of the
// overlaps, and in their real parts those of the areas and of both terminals' energies.
INLINE void rayleigh_table_backward(Worker& worker, const float* all_z, const float* all_snr,
                                    const float* first, const float* second,
                                    const float* first_energy, const float* second_energy,
                                    const float* overlap, const float* area, const float* all_wanted,
                                    float* all_of_z, float* all_of_snr, float* of_shared,
                                    Index symbols, Index chunk, Index dimensions, Index rows,
                                    Index columns) {
  const Index pairs = rows * columns, size = (rows + columns) * (dimensions + 1) + 2 * pairs;
  const Array<Complex> z = worker.array<Complex>(dimensions);
  const Array<Complex> of_z = worker.array<Complex>(dimensions);
  const Array<Complex> c2 = worker.array<Complex>(columns), of_c2 = worker.array<Complex>(columns);
  const Array<Vec> snr = worker.array<Vec>(2), wanted = worker.array<Vec>(pairs);
  const Array<Complex> of_first = worker.array<Complex>(size);
  const Array<Complex> of_second = of_first + rows * dimensions;
  const Array<Complex> of_overlap = of_second + columns * dimensions, of_area = of_overlap + pairs;
  const Array<Complex> of_energy = of_area + pairs;
  const auto through_correlation = [&](const float* points, Array<Complex> of_points, Index q,
                                       const Complex& gradient) INLINED {
    for (Index d = 0, i = q * dimensions; d < dimensions; ++d, ++i) {
      of_z[d] = of_z[d].plus(gradient, entry(points, i));
      of_points[i] = of_points[i].plus_conj(gradient, z[d]);
    }
  };
  each_chunk(worker, symbols, chunk, of_first, size, of_shared, [&](Index at, int count) INLINED {
    rows_to_lanes(all_z + 2 * at * dimensions, dimensions, count, z);
    rows_to_lanes(all_snr + 2 * at, 2, count, snr);
    rows_to_lanes(all_wanted + at * pairs, pairs, count, wanted);
    const Vec s1 = snr[0], s2 = snr[1];
    const Complex zero = {Vec{}, Vec{}};
    Vec of_s1 = {}, of_s2 = {};
    fill(of_z, dimensions, zero);
    for (Index q2 = 0; q2 < columns; ++q2)
      c2[q2] = correlation(second, q2, z, dimensions), of_c2[q2] = zero;
    for (Index q1 = 0, pair = 0; q1 < rows; ++q1) {
      const Complex c1 = correlation(first, q1, z, dimensions);
      const Vec a = 1.f + s1 * first_energy[q1], share = s1 / a;
      const Complex gain = c1 * share;
      Complex of_gain = zero;
      Vec of_alone = {}, of_a = {};
      for (Index q2 = 0; q2 < columns; ++q2, ++pair) {
        const Vec spread = second_energy[q2] + s1 * area[pair], inverse = 1.f / (a + s2 * spread);
        const Vec gradient = wanted[pair], factor = s2 * a * inverse;
        const Complex rest = c2[q2] - entry(overlap, pair) * gain;
        const Complex of_rest = rest * (2.f * gradient * factor);
        const Vec of_factor = gradient * rest.power();
        const Vec of_determinant = -(gradient + of_factor * factor) * inverse;
        of_alone += gradient;
        of_a += (of_factor * (s2 * inverse) * (s2 * spread) - gradient) * inverse;
        of_s1 += of_determinant * s2 * area[pair];
        of_s2 += (of_factor * (a * inverse) * a - gradient * spread) * inverse;
        of_energy[rows + q2].re += of_determinant * s2;
        of_area[pair].re += of_determinant * s1 * s2;
        of_c2[q2] = of_c2[q2] + of_rest;
        of_overlap[pair] = of_overlap[pair] - gain.conj() * of_rest;
        of_gain = of_gain - entry(overlap, pair).conj() * of_rest;
      }
      const Vec of_share = of_alone * c1.power() + of_gain.dot(c1);
      of_s1 += of_share / (a * a) + of_a * first_energy[q1];
      of_energy[q1].re += of_a * s1 - of_share * share * share;
      through_correlation(first, of_first, q1, (c1 * (2.f * of_alone) + of_gain) * share);
    }
    for (Index q2 = 0; q2 < columns; ++q2) through_correlation(second, of_second, q2, of_c2[q2]);
    snr[0] = of_s1, snr[1] = of_s2;
    lanes_to_rows(of_z, dimensions, count, all_of_z + 2 * at * dimensions);
    lanes_to_rows(snr, 2, count, all_of_snr + 2 * at);
  });
}

// The complex rows of `of_shared` hold the gradients of the first's points and of the second's.
INLINE void coherent_table_backward(Worker& worker, const float* all_z, const float* all_gains,
                                    const float* first, const float* second, const float* all_wanted,
                                    float* all_of_z, float* all_of_gains, float* of_shared,
                                    Index symbols, Index chunk, Index dimensions, Index rows,
                                    Index columns) {
  const Index pairs = rows * columns, size = (rows + columns) * dimensions;
  const Array<Complex> z = worker.array<Complex>(dimensions), gains = worker.array<Complex>(2);
  const Array<Complex> signals = worker.array<Complex>(columns);
  const Array<Complex> of_signals = worker.array<Complex>(columns);
  const Array<Vec> wanted = worker.array<Vec>(pairs);
  const Array<Complex> of_first = worker.array<Complex>(size);
  const Array<Complex> of_second = of_first + rows * dimensions;
  each_chunk(worker, symbols, chunk, of_first, size, of_shared, [&](Index at, int count) INLINED {
    rows_to_lanes(all_z + 2 * at * dimensions, dimensions, count, z);
    rows_to_lanes(all_gains + 4 * at, 2, count, gains);
    rows_to_lanes(all_wanted + at * pairs, pairs, count, wanted);
    const Complex g1 = gains[0], g2 = gains[1], zero = {Vec{}, Vec{}};
    Complex of_g1 = zero, of_g2 = zero;
    for (Index d = 0; d < dimensions; ++d) {
      Complex of_z = zero;
      for (Index q2 = 0; q2 < columns; ++q2)
        signals[q2] = g2 * entry(second, q2 * dimensions + d), of_signals[q2] = zero;
      for (Index q1 = 0; q1 < rows; ++q1) {
        const Index i = q1 * dimensions + d;
        const Complex left = z[d] - g1 * entry(first, i);
        Complex of_signal = zero;
        for (Index q2 = 0; q2 < columns; ++q2) {
          const Complex pull = (left - signals[q2]) * (2.f * wanted[q1 * columns + q2]);
          of_signal = of_signal + pull, of_signals[q2] = of_signals[q2] + pull;
        }
        of_z = of_z - of_signal;
        of_g1 = of_g1.plus_conj(entry(first, i), of_signal);
        of_first[i] = of_first[i].plus_conj(g1, of_signal);
      }
      for (Index q2 = 0; q2 < columns; ++q2) {
        const Index i = q2 * dimensions + d;
        of_g2 = of_g2.plus_conj(entry(second, i), of_signals[q2]);
        of_second[i] = of_second[i].plus_conj(g2, of_signals[q2]);
      }
      z[d] = of_z;
    }
    gains[0] = of_g1, gains[1] = of_g2;
    lanes_to_rows(z, dimensions, count, all_of_z + 2 * at * dimensions);
    lanes_to_rows(gains, 2, count, all_of_gains + 4 * at);
  });
}

KERNEL(rayleigh_table_backward, rayleigh_table_backward)
KERNEL(coherent_table_backward, coherent_table_backward)
