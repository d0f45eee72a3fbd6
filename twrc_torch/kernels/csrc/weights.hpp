// The trained weights of an iteration.
#pragma once
#include "elementary.hpp"

// In the order of IterationWeights.table.
enum Weight { DEMAPPER, FIRST_EXTRINSIC, SECOND_EXTRINSIC, DAMPING, FEEDBACK, WEIGHTS };
// An LDPC code has these two in place of the extrinsics'. In a row that is wider than WEIGHTS, it
// also has one for each edge, before that of the feedback.
constexpr int TO_BITS = FIRST_EXTRINSIC, TO_CHECKS = SECOND_EXTRINSIC;

using Weights = Local<Vec, WEIGHTS>;

INLINE Index column_of(int weight, Index width) { return weight == FEEDBACK ? width - 1 : weight; }

// A row of the table in every lane. No row leaves all messages as they are.
INLINE Weights weights_in(const float* row, Index width = WEIGHTS) {
  Weights weights;
  UNROLL for (int w = 0; w < WEIGHTS; ++w)
    weights[w] = splat(row ? row[column_of(w, width)] : w != DAMPING);
  return weights;
}

// Null if the row has none.
template <class Float>
INLINE Float* edge_weights_in(Float* row, Index width) {
  return row && width > WEIGHTS ? row + FEEDBACK : nullptr;
}

// Adds the gradients of the weights, summed over the lanes, to a row unless it is null.
INLINE void add_weights(const Weights& gradients, float* row, Index width) {
  phase(row ? 1 : 0, [&](Index) INLINED {
    UNROLL for (int w = 0; w < WEIGHTS; ++w) row[column_of(w, width)] += sum_of_lanes(gradients[w]);
  });
}
