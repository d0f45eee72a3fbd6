// An LDPC code on LLRs: one weighted iteration, and the gradients of that and of the fused loop.
//
// `llrs` and `sums` are [frames, length], and the checks' messages [frames, edges], null at first.
// `weights` are null, or a row of IterationWeights.table of that `width`.
#include "ldpc_step.hpp"

#include "receiver_backward.hpp"

template <class Code>
struct OneIteration {
  using Log = Llrs<1>;
  const Code code;
  const Array<Log> channel, extrinsic;
  const Turn<1> turn;

  template <class... Sizes>
  INLINE OneIteration(Worker& worker, const float* weights, Index width, Sizes... sizes)
      : code(worker, 0, sizes...), channel(worker.array<Log>(code.length)),
        extrinsic(worker.array<Log>(code.length)),
        turn{0, weights_in(weights, width), edge_weights_in(weights, width),
             worker.array<Log>(code.state_size), worker.array<Log>(code.state_size)} {}

  INLINE void load(const float* llrs, const float* messages, Index first, int count) const {
    const Graph graph = code.graphs;
    read_frames(llrs, graph.length, first, count, channel);
    read_frames(messages, graph.edges, first, count, turn.before);
    code.sum_at_bits(graph, turn.before, [&](Index bit, Log sum) INLINED {
      turn.before[graph.edges + bit] = sum;
    });
  }
};

// The sums that it returns are not saturated.
template <class Code>
INLINE void ldpc_step(Worker& worker, const float* llrs, const float* messages, const float* weights,
                      const void* packed, float* sums, float* next_messages, bool* valid,
                      Index width, Index length, Index checks, Index edges, Index widest) {
  const OneIteration<Code> one(worker, weights, width, packed, length, checks, edges, widest);
  worker.each_group(1, [&](Index first, int count) INLINED {
    one.load(llrs, messages, first, count);
    one.code.run(one.turn, one.channel, one.extrinsic);
    write_frames(one.turn.after, edges, first, count, next_messages);
    write_frames(one.turn.after + edges, length, first, count, sums);
    const Ints holds = one.code.satisfied(one.turn, one.channel);
    phase(count, [&](Index lane) INLINED { valid[first + lane] = lane_of(holds, lane); });
  });
}

// The gradients of the outputs may be null. `of_weights` [groups of LANES frames, width] is added
// to, unless it is null.
template <class Code>
INLINE void ldpc_step_backward(Worker& worker, const float* llrs, const float* messages,
                               const float* weights, const void* packed, const float* of_sums,
                               const float* of_next_messages, float* of_llrs, float* of_messages,
                               float* of_weights, Index width, Index length, Index checks,
                               Index edges, Index widest) {
  const OneIteration<Code> one(worker, weights, width, packed, length, checks, edges, widest);
  const typename Code::Gradient gradient(worker, one.code);
  const auto of_state = one.turn.after, of_channel = one.extrinsic;  // which it has no need of
  worker.each_group(1, [&](Index first, int count) INLINED {
    float* const row = of_weights ? of_weights + first / LANES * width : nullptr;
    Wanted<1> wanted{{}, {}, of_state, of_channel, row != nullptr, {}, edge_weights_in(row, width)};
    one.load(llrs, messages, first, count);
    read_frames(of_next_messages, edges, first, count, of_state);
    read_frames(of_sums, length, first, count, of_state + edges);
    read_frames(nullptr, length, first, count, of_channel);
    gradient.through_checks(one.turn, one.channel, wanted);
    phase(edges, [&](Index edge) INLINED {
      of_state[edge] += of_state[edges + one.code.graphs.bit_of(edge)];
    });
    add_weights(wanted.weights, row, width);
    write_frames(of_channel, length, first, count, of_llrs);
    write_frames(of_state, edges, first, count, of_messages);
  });
}

TEAM_KERNEL(ldpc_step_exact, ldpc_step<LdpcCode<ExactRule>>)
TEAM_KERNEL(ldpc_step_min_sum, ldpc_step<LdpcCode<MinSumRule>>)
TEAM_KERNEL(ldpc_step_backward_exact, ldpc_step_backward<LdpcCode<ExactRule>>)
TEAM_KERNEL(ldpc_step_backward_min_sum, ldpc_step_backward<LdpcCode<MinSumRule>>)
TEAM_KERNEL(receive_backward_ldpc_bits, receive_backward<LdpcCode<ExactRule>, Index, Index, Index, Index>)
TEAM_KERNEL(receive_backward_ldpc_min_sum_bits, receive_backward<LdpcCode<MinSumRule>, Index, Index, Index, Index>)
