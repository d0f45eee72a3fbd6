// One turbo iteration, for training and for a loop whose demapper runs in torch.
//
// `demapped` and `fed_back` are [frames, n, width]. The state (null at first) holds both
// constituent decoders' extrinsics [frames, 2, k, width]. `llrs` is [frames, k].
#include "turbo_step.hpp"

template <int USERS, bool MAX_LOG>
INLINE void turbo_step(Worker& worker, const float* demapped, const float* state,
                       const float* weights, const int64_t* positions, const int64_t* permutation,
                       float* llrs, float* fed_back, float* next_state, Index k, Index n) {
  const TurboStep<USERS, MAX_LOG> step(worker, positions, permutation, weights, k, n);
  worker.each_group(1, [&](Index first, int count) INLINED {
    step.run(demapped, state, first, count);
    for (Index bit = 0; bit < k; ++bit) step.llrs[bit] = step.posterior(bit).xor_llr();
    for (Index i = 0; i < n; ++i)
      step.demapped[i] = (step.unweighted_feedback(i) * step.weight(FEEDBACK)).saturated();
    lanes_to_rows(step.llrs, k, count, llrs + first * k);
    step.write(step.demapped, n, first, count, fed_back);
    step.write(step.after, 2 * k, first, count, next_state);
  });
}

KERNEL(turbo_step_bits_log_map, turbo_step<1, false>)
KERNEL(turbo_step_bits_max_log, turbo_step<1, true>)
KERNEL(turbo_step_pairs_log_map, turbo_step<2, false>)
KERNEL(turbo_step_pairs_max_log, turbo_step<2, true>)
