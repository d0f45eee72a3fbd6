// One terminated BCJR pass by a team. Once all states are known, the steps are independent.
#pragma once
#include "states.hpp"

template <int USERS, bool MAX_LOG>
class Recursions {
  using T = Trellis<USERS, MAX_LOG>;
  using Inputs = typename T::Inputs;
  const AllStates<USERS, MAX_LOG> states;
  const Array<Inputs> inputs;

 public:
  INLINE Recursions(Worker& worker, Index steps)
      : states(worker, steps), inputs(worker.array<Inputs>(steps)) {}

  // As in alone/recursions.hpp. No input is asked for twice.
  template <class Read, class Recall, class Write>
  INLINE void decode(float limit, Read read, Recall, Write write) const {
    phase<READ_AHEAD>(states.steps, read, [&](Index t, const Inputs& in) INLINED { inputs[t] = in; });
    states.template find<false>(inputs);
    phase<T::IN_REGISTERS ? READ_AHEAD : 1>(
        states.steps,
        [&](Index t) INLINED {
          return T::extrinsics(states.alphas[t], states.betas[t + 1], inputs[t], limit);
        },
        write);
  }
};
