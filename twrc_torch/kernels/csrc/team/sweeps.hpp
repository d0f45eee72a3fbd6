// The two adjoint recursions of a trellis's gradient, with its chunks side by side.
//
// What leaves a chunk is linear in what enters it, plus what its own sources add. The team finds
// those responses, and chains them to learn what enters each chunk. The chunks then run by
// themselves. Between chunks an adjoint is the gradient of the states' logs, which needs no scale.
#pragma once
#include "seeded.hpp"

template <int USERS, bool MAX_LOG>
class Sweeps {
  using Pass = SeededPass<USERS, MAX_LOG>;
  using T = typename Pass::T;
  using Rule = typename Pass::Rule;
  using States = typename T::States;
  static constexpr int CHUNKS = Chunks<USERS>::COUNT, STATES = T::STATES;
  // A chunk has a response to each state, then one to its sources, and then what enters it.
  static constexpr int TO_SOURCES = STATES, ENTERING = STATES + 1, ENTRIES = STATES + 2;
  const Chunks<USERS> chunks;
  const Array<States> table, forward_adjoints, backward_adjoints;

  INLINE States& entry(bool forward, int chunk, int which) const {
    return table[(forward * CHUNKS + chunk) * ENTRIES + which];
  }

  // Takes a gradient across a chunk. Calls keep(t, the adjoint that enters that step).
  template <bool FORWARD, bool WITH_SOURCES, class Keep>
  INLINE States across(const Pass& pass, int chunk, const States& gradient, Keep keep) const {
    if (!chunks.size(chunk)) return gradient;
    struct Step {
      States near, far;
      Vec factor;
      typename T::Inputs in;
      typename T::Labels sources;
    };
    const Index first = chunks.template step<FORWARD>(chunk, 0);
    Scaled<USERS, MAX_LOG> entered = {pass.template far<FORWARD>(first)};
    entered.template step<!FORWARD>(pass.inputs[first]);  // the edge, in this chunk's scale
    States adjoint = Rule::from_logs(gradient, entered.states);
    chunks.template walk<FORWARD, WITH_SOURCES ? 2 : 4>(
        chunk,
        [&](Index t) INLINED {
          Step step = {{}, pass.template far<FORWARD>(t), pass.template factor<FORWARD>(t), pass.inputs[t]};
          if (WITH_SOURCES) step.near = pass.template far<!FORWARD>(t), step.sources = pass.sources[t];
          return step;
        },
        [&](Index t, const Step& at) INLINED {
          keep(t, adjoint);
          States next;
          typename Pass::PerValue unused = {};
          Rule::template flow<FORWARD, WITH_SOURCES>(at.near, at.far, at.factor, at.in, at.sources,
                                                     adjoint, next, unused);
          adjoint = next;
        });
    const Index last = chunks.template step<!FORWARD>(chunk, 0);
    return Rule::to_logs(adjoint, pass.template far<FORWARD>(last));
  }

  template <bool FORWARD>
  INLINE void respond_to_states(const Pass& pass) const {
    phase(CHUNKS * STATES, [&](Index item) INLINED {
      const int chunk = int(item) / STATES, state = int(item) % STATES;
      States unit = {};
      unrolled<STATES>([&](auto s) INLINED { unit.weight[s] = s == state ? Rule::TOTAL : 0.f; });
      entry(FORWARD, chunk, state) = across<FORWARD, false>(pass, chunk, unit, [](Index, auto&) {});
    });
  }

  INLINE void chain(bool forward) const {
    States gradient = {};
    UNROLL_BY(1) for (int i = 0; i < CHUNKS; ++i) {
      const int chunk = forward ? i : CHUNKS - 1 - i;
      States leaving = entry(forward, chunk, TO_SOURCES);
      each<T::IN_REGISTERS>(STATES, [&](int state) INLINED {
        const States& response = entry(forward, chunk, state);
        const Vec share = gradient.weight[state] * (1 / Rule::TOTAL);
        unrolled<STATES>([&](auto s) INLINED { leaving.weight[s] += share * response.weight[s]; });
      });
      entry(forward, chunk, ENTERING) = gradient;
      gradient = leaving;
    }
  }

 public:
  INLINE Sweeps(Worker& worker, Index steps)
      : chunks(steps), table(whiteboard<States>(worker, 2 * CHUNKS * ENTRIES)),
        forward_adjoints(worker.array<States>(steps)), backward_adjoints(worker.array<States>(steps)) {}

  // As in alone/sweeps.hpp.
  INLINE void run(const Pass& pass, Vec scale) const {
    respond_to_states<true>(pass);
    respond_to_states<false>(pass);
    UNROLL_BY(1) for (int is_chained = 0; is_chained < 2; ++is_chained) {
      if (is_chained) both_ways(1, [&](auto forward, int) INLINED { chain(forward); });
      both_ways(CHUNKS, [&](auto forward, int chunk) INLINED {
        constexpr bool FORWARD = decltype(forward){};
        const States entering = is_chained ? entry(FORWARD, chunk, ENTERING) : States{};
        entry(FORWARD, chunk, TO_SOURCES) =
            across<FORWARD, true>(pass, chunk, entering, [&](Index t, const States& adjoint) INLINED {
              if (is_chained) (FORWARD ? forward_adjoints : backward_adjoints)[t] = adjoint;
            });
      });
    }
    phase(pass.states.steps, [&](Index t) INLINED {
      typename Pass::PerValue credit = {};
      States unused;
      pass.template flow<false>(t, backward_adjoints[t], unused, credit);
      pass.template flow<true>(t, forward_adjoints[t], unused, credit);
      pass.add(t, credit, scale);
    });
  }
};
