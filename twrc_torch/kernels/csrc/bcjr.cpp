// One BCJR pass from LLRs to LLRs, and its gradient. All tensors are [frames, steps, width].
#include "llr_pass.hpp"
#include "trellis_gradient.hpp"

template <int USERS, bool MAX_LOG>
class Pass {
  using Inputs = typename Trellis<USERS, MAX_LOG>::Inputs;
  const Index steps, row;

 public:
  const Array<Inputs> inputs;
  const Array<Llrs<USERS>> systematic, parity;

  INLINE Pass(Worker& worker, Index steps)
      : steps(steps), row(steps * Llrs<USERS>::WIDTH), inputs(worker.array<Inputs>(steps)),
        systematic(worker.array<Llrs<USERS>>(steps)), parity(worker.array<Llrs<USERS>>(steps)) {}

  INLINE void read(const float* systematics, const float* parities, Index first, int count) const {
    rows_to_lanes(systematics + first * row, steps, count, systematic);
    rows_to_lanes(parities + first * row, steps, count, parity);
  }

  INLINE void keep_as_inputs() const {
    phase(steps, [&](Index t) INLINED {
      inputs[t] = {message_of(systematic[t]), message_of(parity[t])};
    });
  }

  INLINE void write(float* systematics, float* parities, Index first, int count) const {
    lanes_to_rows(systematic, steps, count, systematics + first * row);
    lanes_to_rows(parity, steps, count, parities + first * row);
  }
};

template <int USERS, bool MAX_LOG>
INLINE void bcjr(Worker& worker, const float* systematic, const float* parity,
                 float* systematic_out, float* parity_out, Index steps) {
  const Pass<USERS, MAX_LOG> pass(worker, steps);
  const Recursions<USERS, MAX_LOG> recursions(worker, steps);
  worker.each_group(1, [&](Index first, int count) INLINED {
    pass.read(systematic, parity, first, count);
    pass.keep_as_inputs();
    decode_llrs(recursions, pass.inputs, pass.systematic, pass.parity);
    pass.write(systematic_out, parity_out, first, count);
  });
}

template <int USERS, bool MAX_LOG>
INLINE void bcjr_backward(Worker& worker, const float* systematic, const float* parity,
                          const float* of_systematic, const float* of_parity,
                          float* systematic_out, float* parity_out, Index steps) {
  const Pass<USERS, MAX_LOG> pass(worker, steps);
  const TrellisGradient<USERS, MAX_LOG> gradient(worker, steps);
  worker.each_group(1, [&](Index first, int count) INLINED {
    pass.read(systematic, parity, first, count);
    pass.keep_as_inputs();
    pass.read(of_systematic, of_parity, first, count);
    gradient.run(pass.inputs, pass.systematic, pass.parity);
    pass.write(systematic_out, parity_out, first, count);
  });
}

TEAM_KERNEL(bcjr_bits_log_map, bcjr<1, false>)
TEAM_KERNEL(bcjr_bits_max_log, bcjr<1, true>)
TEAM_KERNEL(bcjr_pairs_log_map, bcjr<2, false>)
TEAM_KERNEL(bcjr_pairs_max_log, bcjr<2, true>)
TEAM_KERNEL(bcjr_backward_bits_log_map, bcjr_backward<1, false>)
TEAM_KERNEL(bcjr_backward_bits_max_log, bcjr_backward<1, true>)
TEAM_KERNEL(bcjr_backward_pairs_log_map, bcjr_backward<2, false>)
TEAM_KERNEL(bcjr_backward_pairs_max_log, bcjr_backward<2, true>)
