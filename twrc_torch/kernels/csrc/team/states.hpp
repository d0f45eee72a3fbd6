// Alpha and beta at every step of a trellis, exactly, with its chunks side by side.
//
// The team finds each chunk's transfer matrix, and multiplies them in pairs up a binary tree. On
// the way down, the matrices carry alpha and beta to the edge of every chunk. From there each chunk
// runs both recursions by itself.
#pragma once
#include "chunks.hpp"
#include "scaled.hpp"

template <int USERS, bool MAX_LOG>
class AllStates {
  using T = Trellis<USERS, MAX_LOG>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Row = Scaled<USERS, MAX_LOG>;
  static constexpr int CHUNKS = Chunks<USERS>::COUNT, STATES = T::STATES;
  static constexpr int TREE_ROWS = (2 * CHUNKS - 2) * STATES;
  const Chunks<USERS> chunks;
  const Array<Row> rows;
  const Array<States> alphas, betas;
  const Array<Vec> alpha_factors, beta_factors;

  // Node n of the tree spans nodes 2n and 2n + 1. The leaves come last, and the root is not needed.
  INLINE Array<Row> matrix(int node) const { return rows + (node - 2) * STATES; }
  INLINE Row& edge(bool of_alpha, int chunk) const {
    return rows[TREE_ROWS + of_alpha * (CHUNKS + 1) + chunk];
  }

  INLINE void find_matrices(Array<Inputs> inputs) const {
    phase(CHUNKS * STATES, [&](Index item) INLINED {
      Row row = Row::only(item % STATES);
      if (item == 0) edge(true, 0) = edge(false, CHUNKS) = row;
      chunks.template walk<true, READ_AHEAD>(
          item / STATES, [&](At at) INLINED { return inputs[at.t]; },
          [&](At, const Inputs& in) INLINED { row.template step<true>(in); });
      matrix(CHUNKS)[item] = row;
    });
    UNROLL_BY(1) for (int nodes = CHUNKS / 2; nodes > 1; nodes /= 2)
      phase(nodes * STATES, [&](Index item) INLINED {
        const int node = nodes + int(item) / STATES, state = int(item) % STATES;
        matrix(node)[state] = matrix(2 * node)[state].times(matrix(2 * node + 1));
      });
  }

  INLINE void find_edges() const {
    UNROLL_BY(1) for (int nodes = 1, span = CHUNKS; nodes < CHUNKS; nodes *= 2, span /= 2)
      both_ways(nodes, [&](auto forward, int i) INLINED {
        const int halves = 2 * (nodes + i), middle = i * span + span / 2;
        if (forward) edge(true, middle) = edge(true, i * span).times(matrix(halves));
        else edge(false, middle) = edge(false, (i + 1) * span).after(matrix(halves + 1));
      });
  }

  template <bool WITH_FACTORS>
  INLINE void find_within_chunks(Array<Inputs> inputs) const {
    both_ways(CHUNKS, [&](auto forward, int chunk) INLINED {
      constexpr bool FORWARD = decltype(forward){};
      Row row = edge(FORWARD, chunk + !FORWARD);
      chunks.template walk<FORWARD, READ_AHEAD>(
          chunk, [&](At at) INLINED { return inputs[at.t]; },
          [&](At at, const Inputs& in) INLINED {
            (FORWARD ? alphas : betas)[at.place] = row.states;
            const Vec factor = row.template step<FORWARD>(in);
            if (WITH_FACTORS) (FORWARD ? alpha_factors : beta_factors)[at.place] = factor;
          });
    });
  }

 public:
  INLINE AllStates(Worker& worker, Index steps)
      : chunks(steps), rows(whiteboard<Row>(worker, TREE_ROWS + 2 * (CHUNKS + 1))),
        alphas(worker.array<States>(places())), betas(worker.array<States>(places())),
        alpha_factors(worker.array<Vec>(places())), beta_factors(worker.array<Vec>(places())) {}

  // The size of an array that has a place for each step.
  INLINE Index places() const { return chunks.places(); }

  // A phase that calls body(at) on every step.
  template <class Body>
  INLINE void each_step(Body body) const {
    chunks.each_step(body);
  }

  // What enters a step in that direction: alpha before it, or beta after it.
  INLINE States entering(bool forward, At at) const {
    return loaded((forward ? alphas : betas)[at.place]);
  }

  // By which the step rescaled that recursion. The scale also jumps at the edge of a chunk.
  INLINE Vec factor(bool forward, At at) const {
    return (forward ? alpha_factors : beta_factors)[at.place];
  }

  template <bool WITH_FACTORS = true>
  HOT_LOOP void find(Array<Inputs> inputs) const {
    const AllStates self = *this;  // a copy, which no store can alias
    self.find_matrices(inputs);
    self.find_edges();
    self.template find_within_chunks<WITH_FACTORS>(inputs);
  }
};
