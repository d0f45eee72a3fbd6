// The turbo code on LLRs: one iteration, for a loop whose demapper runs in torch, and the gradients
// of that and of the whole fused loop.
//
// `demapped` and `messages` are [frames, n, width]. The state (null at first) holds both
// constituent decoders' extrinsics [frames, 2, k, width]. `llrs` is [frames, k].
#include "turbo_step.hpp"

#include "receiver_backward.hpp"

template <class Code>
INLINE Turn<Code::USERS> only_turn(Worker& worker, const Step<Code>& step, const float* weights) {
  const auto logs = [&](Index size) INLINED { return worker.array<Llrs<Code::USERS>>(size); };
  const Code& code = step.code;
  return {0, weights_in(weights), nullptr, logs(code.state_size),
          logs(code.state_size), logs(code.notes_size), logs(step.n), logs(step.n)};
}

template <class Code>
INLINE void turbo_step(Worker& worker, const float* demapped, const float* state,
                       const float* weights, const int64_t* positions, const int64_t* permutation,
                       float* llrs, float* messages, float* next_state, Index k, Index n) {
  const Step<Code> step(worker, Code(worker, k, permutation), positions, n);
  const auto turn = only_turn(worker, step, weights);
  const Array<Vec> posterior = worker.array<Vec>(k);
  if (worker.only_measures()) return;

  step.prepare();
  worker.each_group(1, [&](Index first, int count) INLINED {
    read_frames(demapped, n, first, count, turn.demapped);
    read_frames(state, 2 * k, first, count, turn.before);
    step.run(turn);
    phase(k, [&](Index bit) INLINED {
      posterior[bit] = step.code.posterior(turn, step.channel, bit).xor_llr();
    });
    phase(n, [&](Index i) INLINED {
      turn.returned[i] = fed_back(turn.returned[i], turn.weights[FEEDBACK]);
    });
    write_frames(posterior, k, first, count, llrs);
    write_frames(turn.returned, n, first, count, messages);
    write_frames(turn.after, 2 * k, first, count, next_state);
  });
}

// The gradients of the outputs may be null. That of the weights is [frames, WEIGHTS].
template <class Code>
INLINE void turbo_step_backward(Worker& worker, const float* demapped, const float* state,
                                const float* weights, const int64_t* positions,
                                const int64_t* permutation, const float* of_llrs,
                                const float* of_messages, const float* of_next_state,
                                float* of_demapped, float* of_state, float* of_weights, Index k,
                                Index n) {
  using Log = Llrs<Code::USERS>;
  const Step<Code> step(worker, Code(worker, k, permutation), positions, n);
  const StepGradient<Code> gradient(worker, step);
  const auto turn = only_turn(worker, step, weights);
  const Array<Vec> llrs = worker.array<Vec>(k);
  const Array<Log> messages = worker.array<Log>(n), states = worker.array<Log>(2 * k);
  if (worker.only_measures()) return;

  step.prepare();
  worker.each_group(1, [&](Index first, int count) INLINED {
    read_frames(demapped, n, first, count, turn.demapped);
    read_frames(state, 2 * k, first, count, turn.before);
    step.run(turn);
    read_frames(of_llrs, k, first, count, llrs);
    read_frames(of_messages, n, first, count, messages);
    read_frames(of_next_state, 2 * k, first, count, states);
    const Local<Weights, 1> of_own{{gradient.run(turn, llrs, messages, states, weights, nullptr)}};
    write_frames(messages, n, first, count, of_demapped);
    write_frames(states, 2 * k, first, count, of_state);
    lanes_to_rows(of_own, 1, count, of_weights + first * WEIGHTS);
  });
}

TEAM_KERNEL(turbo_step_bits_log_map, turbo_step<TurboCode<1, false>>)
TEAM_KERNEL(turbo_step_bits_max_log, turbo_step<TurboCode<1, true>>)
TEAM_KERNEL(turbo_step_pairs_log_map, turbo_step<TurboCode<2, false>>)
TEAM_KERNEL(turbo_step_pairs_max_log, turbo_step<TurboCode<2, true>>)
TEAM_KERNEL(turbo_step_backward_bits_log_map, turbo_step_backward<TurboCode<1, false>>)
TEAM_KERNEL(turbo_step_backward_bits_max_log, turbo_step_backward<TurboCode<1, true>>)
TEAM_KERNEL(turbo_step_backward_pairs_log_map, turbo_step_backward<TurboCode<2, false>>)
TEAM_KERNEL(turbo_step_backward_pairs_max_log, turbo_step_backward<TurboCode<2, true>>)
TEAM_KERNEL(receive_backward_turbo_log_map_bits, receive_backward<TurboCode<1, false>>)
TEAM_KERNEL(receive_backward_turbo_max_log_bits, receive_backward<TurboCode<1, true>>)
TEAM_KERNEL(receive_backward_turbo_log_map_pairs, receive_backward<TurboCode<2, false>>)
TEAM_KERNEL(receive_backward_turbo_max_log_pairs, receive_backward<TurboCode<2, true>>)
