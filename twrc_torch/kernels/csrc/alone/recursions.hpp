// One terminated BCJR pass by one thread.
//
// Stored states would be most of the memory traffic, so only those at the edge of every WINDOW
// steps are kept, and the ones between are computed again.
#pragma once
#include "trellis.hpp"
#include "worker.hpp"

// For 8 states and for 64. Narrow vectors fit the cache, and are quicker with every state stored.
constexpr int WINDOWS[2] = {LANES == 1 ? 4 : LANES == 16 ? 2 : 1, LANES == 1 || LANES == 16 ? 8 : 1};

template <int USERS, bool MAX_LOG>
class Recursions {
  using T = Trellis<USERS, MAX_LOG>;
  using States = typename T::States;
  using Inputs = typename T::Inputs;
  using Running = typename T::Running;
  static constexpr int WINDOW = WINDOWS[USERS - 1];
  const Index steps;
  const Array<States> edges, inner;

  template <bool FORWARD>
  static INLINE void leave(Running& running, const Inputs& in, bool keeps, Array<States> kept) {
    const States now = running.states();
    if (keeps) T::copy(now, kept[0]);
    running.template step<FORWARD>(now, in);
  }

  // Takes `near` across the window that starts at `first`, to meet the opposite recursion, whose
  // states at the far edge are `edge`.
  template <bool FORWARD, class Read, class Write>
  static INLINE void meet(Running& near, const States& edge, Index first, float limit, Read read,
                          Write write) {
    constexpr int DIRECTION = FORWARD ? 1 : -1;
    Inputs in[WINDOW];
    States between[WINDOW];
    const auto far = [&](int i) INLINED -> const States& {
      return i + 1 == WINDOW ? edge : between[i];
    };
    unrolled<WINDOW>([&](auto i) INLINED { in[i] = read(first + DIRECTION * i); });
    unrolled<WINDOW>([&](auto back) INLINED {
      constexpr int i = WINDOW - 1 - decltype(back){};
      if constexpr (i > 0) T::template step<!FORWARD>(far(i), in[i], between[i - 1]);
    });
    unrolled<WINDOW>([&](auto i) INLINED {
      const States now = near.states();
      near.template step<FORWARD>(now, in[i]);
      write(first + DIRECTION * i,
            T::extrinsics(FORWARD ? now : far(i), FORWARD ? far(i) : now, in[i], limit));
    });
  }

  // A lone 8-state recursion waits on its own results, so the two run side by side. Each stores
  // its states up to the middle, and from there on meets those that the other stored.
  template <class Read, class Recall, class Write>
  INLINE void from_both_ends(float limit, Read read, Recall recall, Write write) const {
    const Index steps = this->steps, windows = steps / (2 * WINDOW), outer = windows * WINDOW;
    const Array<States> edges = this->edges;
    Running alpha(T::zero_state()), beta(T::zero_state());
    for (Index window = 0; window < windows; ++window)
      unrolled<WINDOW>([&](auto i) INLINED {
        const Index t = window * WINDOW + i;
        leave<true>(alpha, read(t), i == 0, edges + 2 * window);
        leave<false>(beta, read(steps - 1 - t), i == 0, edges + (2 * window + 1));
      });
    UNROLL_BY(1) for (Index t = outer; t < steps - outer; ++t)
      leave<true>(alpha, read(t), true, inner + (t - outer));
    UNROLL_BY(1) for (Index t = steps - outer - 1; t >= outer; --t) {
      const Inputs in = recall(t);
      const States now = beta.states();
      beta.template step<false>(now, in);
      write(t, T::extrinsics(inner[t - outer], now, in, limit));
    }
    for (Index window = windows - 1; window >= 0; --window) {
      const Index reach = (window + 1) * WINDOW;
      meet<true>(alpha, edges[2 * window + 1], steps - reach, limit, recall, write);
      meet<false>(beta, edges[2 * window], reach - 1, limit, recall, write);
    }
  }

  // Sixty-four states have enough to do at once, and take one direction at a time.
  template <class Read, class Recall, class Write>
  INLINE void one_way_and_back(float limit, Read read, Recall recall, Write write) const {
    const Index windows = ceiling(steps, WINDOW);
    const Array<States> betas = inner + WINDOW;
    Inputs in[WINDOW];
    const auto alpha = [&](Index window, int i) INLINED -> States& {
      return i % WINDOW ? inner[i] : edges[window + i / WINDOW];
    };
    const auto cross = [&](Index window, int reads, int advances, bool is_new) INLINED {
      UNROLL_BY(1) for (int i = 0; i < reads; ++i)
        in[i] = is_new ? read(window * WINDOW + i) : recall(window * WINDOW + i);
      UNROLL_BY(1) for (int i = 0; i < advances; ++i)
        T::template step<true>(alpha(window, i), in[i], alpha(window, i + 1));
    };
    edges[0] = betas[steps % 2] = T::zero_state();
    for (Index window = 0; window + 1 < windows; ++window) cross(window, WINDOW, WINDOW, true);
    for (Index window = windows - 1; window >= 0; --window) {
      const int count = int(lesser(WINDOW, steps - window * WINDOW));
      cross(window, count, count - 1, window + 1 == windows);
      UNROLL_BY(1) for (int i = count - 1; i >= 0; --i) {
        const Index t = window * WINDOW + i;
        const States& beta = betas[(t + 1) % 2];
        write(t, T::extrinsics_in_memory(alpha(window, i), beta, in[i], limit));
        if (WINDOW == 1 && window) prefetch(edges, window - 1);
        T::template step<false>(beta, in[i], betas[t % 2]);
      }
    }
  }

 public:
  INLINE Recursions(Worker& worker, Index steps)
      : steps(steps), edges(worker.array<States>(steps / WINDOW + 1)),
        inner(worker.array<States>(2 * WINDOW + 2)) {}

  // For each step in turn: read(t) gives its Inputs, recall(t) may be asked for them again, and
  // write(t, extrinsics) takes its results.
  template <class Read, class Recall, class Write>
  INLINE void decode(float limit, Read read, Recall recall, Write write) const {
    if constexpr (T::IN_REGISTERS) from_both_ends(limit, read, recall, write);
    else one_way_and_back(limit, read, recall, write);
  }
};
