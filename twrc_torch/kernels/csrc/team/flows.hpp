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
  const Array<States> table, adjoints;

  INLINE States& entry(bool forward, int chunk, int which) const {
    return table[(forward * CHUNKS + chunk) * ENTRIES + which];
  }

  INLINE States& adjoint(bool forward, At at) const {
    return adjoints[forward * chunks.places() + at.place];
  }

  // Takes a gradient across a chunk. Calls keep(at, the adjoint that enters that step).
  template <bool FORWARD, bool WITH_SOURCES, class Keep>
  INLINE States across(const Pass& pass, int chunk, const States& gradient, Keep keep) const {
    if (!chunks.size(chunk)) return gradient;
    struct Step {
      States far;
      Vec factor;
      typename T::Inputs in;
      States near;
      typename T::Labels sources;
    };
    const auto far = [&](At at) INLINED { return pass.states.entering(!FORWARD, at); };
    const At first = chunks.template step<FORWARD>(chunk, 0);
    Scaled<USERS, MAX_LOG> edge = {far(first)};
    edge.template step<!FORWARD>(pass.inputs[first.t]);  // in this chunk's own scale
    States adjoint = Rule::from_logs(gradient, edge.states);
    chunks.template walk<FORWARD, WITH_SOURCES ? 2 : 4>(
        chunk,
        [&](At at) INLINED {
          Step step = {far(at), pass.states.factor(!FORWARD, at), pass.inputs[at.t]};
          if (WITH_SOURCES)
            step.near = pass.states.entering(FORWARD, at), step.sources = pass.sources[at.place];
          return step;
        },
        [&](At at, const Step& step) INLINED {
          keep(at, adjoint);
          States next;
          typename Pass::PerValue unused = {};
          Rule::template flow<FORWARD, WITH_SOURCES>(step.near, step.far, step.factor, step.in,
                                                     step.sources, adjoint, next, unused);
          adjoint = next;
        });
    return Rule::to_logs(adjoint, far(chunks.template step<!FORWARD>(chunk, 0)));
  }

  template <bool FORWARD>
  static HOT_LOOP void respond_to_states(const Sweeps self, const Pass pass) {
    phase(CHUNKS * STATES, [&](int item) INLINED {
      const int chunk = item / STATES, state = item % STATES;
      States unit = {};
      unrolled<STATES>([&](auto s) INLINED { unit.weight[s] = s == state ? Rule::TOTAL : 0.f; });
      self.entry(FORWARD, chunk, state) =
          self.template across<FORWARD, false>(pass, chunk, unit, [](At, const States&) {});
    });
  }

  // First from nothing, for the responses to the sources. Once chained, for the true adjoints.
  static HOT_LOOP void follow_sources(const Sweeps self, const Pass pass, bool is_chained) {
    both_ways(CHUNKS, [&](auto forward, int chunk) INLINED {
      constexpr bool FORWARD = decltype(forward){};
      const States entering = is_chained ? self.entry(FORWARD, chunk, ENTERING) : States{};
      self.entry(FORWARD, chunk, TO_SOURCES) = self.template across<FORWARD, true>(
          pass, chunk, entering, [&](At at, const States& adjoint) INLINED {
            if (is_chained) self.adjoint(FORWARD, at) = adjoint;
          });
    });
  }

  static HOT_LOOP void credit_steps(const Sweeps self, const Pass pass, Vec scale) {
    pass.states.each_step([&](At at) INLINED {
      typename Pass::PerValue credit = {};
      States unused;
      pass.template flow<false>(at, loaded(self.adjoint(false, at)), unused, credit);
      pass.template flow<true>(at, loaded(self.adjoint(true, at)), unused, credit);
      pass.add(at.t, credit, scale);
    });
  }

  static HOT_LOOP void chain(const Sweeps self) {
    both_ways(1, [&](bool forward, int) INLINED {
      States gradient = {};
      UNROLL_BY(1) for (int i = 0; i < CHUNKS; ++i) {
        const int chunk = forward ? i : CHUNKS - 1 - i;
        States leaving = self.entry(forward, chunk, TO_SOURCES);
        each<T::IN_REGISTERS>(STATES, [&](int state) INLINED {
          const States& response = self.entry(forward, chunk, state);
          const Vec share = gradient.weight[state] * (1 / Rule::TOTAL);
          unrolled<STATES>([&](auto s) INLINED { leaving.weight[s] += share * response.weight[s]; });
        });
        self.entry(forward, chunk, ENTERING) = gradient;
        gradient = leaving;
      }
    });
  }

 public:
  INLINE Sweeps(Worker& worker, Index steps)
      : chunks(steps), table(whiteboard<States>(worker, 2 * CHUNKS * ENTRIES)),
        adjoints(worker.array<States>(2 * chunks.places())) {}

  // Adds the credits of both adjoints to the pass's gradients, and multiplies the sums by `scale`.
  INLINE void run(const Pass& pass, Vec scale) const {
    respond_to_states<true>(*this, pass);
    respond_to_states<false>(*this, pass);
    follow_sources(*this, pass, false);
    chain(*this);
    follow_sources(*this, pass, true);
    credit_steps(*this, pass, scale);
  }
};

template <int USERS, bool MAX_LOG>
class Flows {
  using T = Trellis<USERS, MAX_LOG>;
  using Logs = Array<Llrs<USERS>>;
  const AllStates<USERS, MAX_LOG> states;
  const Array<typename T::Labels> sources;
  const Sweeps<USERS, MAX_LOG> sweeps;

 public:
  INLINE Flows(Worker& worker, Index steps)
      : states(worker, steps), sources(worker.array<typename T::Labels>(states.places())),
        sweeps(worker, steps) {}

  // As in alone/flows.hpp.
  INLINE void run(Array<typename T::Inputs> inputs, Logs of_systematic, Logs of_parity, Vec inward,
                  Vec outward) const {
    const SeededPass<USERS, MAX_LOG> pass{states, inputs, sources, of_systematic, of_parity};
    states.find(inputs);
    pass.seed(inward);
    sweeps.run(pass, outward);
  }
};
