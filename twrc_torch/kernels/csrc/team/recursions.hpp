// One terminated BCJR pass by a team. Once all states are known, the steps are independent.
#pragma once
#include "states.hpp"

template <int USERS, bool MAX_LOG>
class Recursions {
  using T = Trellis<USERS, MAX_LOG>;
  using Inputs = typename T::Inputs;
  const Index steps;
  const AllStates<USERS, MAX_LOG> states;
  const Array<Inputs> inputs;

 public:
  INLINE Recursions(Worker& worker, Index steps)
      : steps(steps), states(worker, steps), inputs(worker.array<Inputs>(steps)) {}

  // As in alone/recursions.hpp. No input is asked for twice.
  template <class Read, class Recall, class Write>
  INLINE void decode(float limit, Read read, Recall, Write write) const {
    const Array<Inputs> inputs = this->inputs;
    phase<READ_AHEAD>(steps, read, [&](Index t, const Inputs& in) INLINED { inputs[t] = in; });
    this->states.template find<false>(inputs);
    const AllStates<USERS, MAX_LOG> states = this->states;  // a copy, which no store can alias
    states.each_step([&](At at) INLINED {
      write(at.t, T::extrinsics(states.entering(true, at), states.entering(false, at), inputs[at.t],
                                limit));
    });
  }
};
