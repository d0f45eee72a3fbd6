// The fused receiver for an LDPC code. Every bit of the codeword has a slot.
#include "ldpc_step.hpp"
#include "receiver.hpp"
#include "tanner.hpp"

// ratio_of(bit) gives P(1) / P(0) of a bit of the codeword.
template <class RatioOf>
INLINE void decide(const Port<1>& port, const Round& round, const Graph& graph, Index k,
                   RatioOf ratio_of) {
  port.decide(k, round, [&](Index first, Index count, auto use) INLINED {
    phase<READ_AHEAD>(
        count, [&](Index i) INLINED { return ratio_of(graph.message_bit(first + i)); },
        [&](Index i, Vec ratio) INLINED { use(first + i, ratio); });
  });
}

// Plain sum-product needs no logs.
class LdpcInLoop {
  const Index k;
  const SumProduct decoders;

 public:
  static constexpr int USERS = 1;

  INLINE LdpcInLoop(Worker& worker, const Frame& frame, const void* packed, Index length,
                    Index checks, Index edges, Index widest)
      : k(frame.k),
        decoders(worker, {static_cast<const int32_t*>(packed), length, checks, edges, widest},
                 frame.codewords) {}

  INLINE Index slots() const { return FIRST_SLOT + decoders.graph.length; }
  INLINE void clear(Index codeword) const { decoders.of(codeword, k).clear(); }

  INLINE Ints iterate(Index codeword, const Port<1>& port, const Round& round) const {
    const SumProduct decoder = decoders.of(codeword, k);
    const auto channel = port.channel + FIRST_SLOT, feedback = port.feedback + FIRST_SLOT;
    decoder.iterate(channel, round.fresh,
                    [=](Index bit, Message<1> extrinsic) INLINED { feedback[bit] = extrinsic; });
    decide(port, round, decoder.graph, k,
           [&](Index bit) INLINED { return decoder.posterior(channel, bit); });
    return decoder.satisfied(channel);
  }
};

// Weights and min-sum work on LLRs.
template <class Rule>
class LlrsInLoop {
  using Log = Llrs<1>;
  const LdpcCode<Rule> code;
  const Array<Log> states, channel, extrinsic;

 public:
  static constexpr int USERS = 1;

  template <class... Sizes>
  INLINE LlrsInLoop(Worker& worker, const Frame& frame, const void* packed, Sizes... sizes)
      : code(worker, frame.k, packed, sizes...),
        states(worker.array<Log>(frame.codewords * code.state_size)),
        channel(worker.array<Log>(code.length)), extrinsic(worker.array<Log>(code.length)) {}

  INLINE Index slots() const { return FIRST_SLOT + code.length; }
  INLINE void clear(Index codeword) const {
    fill(states + codeword * code.state_size, code.state_size, Log{});
  }

  INLINE Ints iterate(Index codeword, const Port<1>& port, const Round& round) const {
    const Array<Log> state = states + codeword * code.state_size;
    const Turn<1> turn{codeword, round.weights, nullptr, state, state};
    phase(round.any_fresh ? code.state_size : 0,
          [&](Index i) INLINED { state[i] = state[i].zero_where(round.fresh); });
    phase(code.length,
          [&](Index bit) INLINED { channel[bit] = llrs_of(port.channel[FIRST_SLOT + bit]); });
    code.propagate(turn, channel, extrinsic, [round](Index edge) INLINED {
      Vec weight = splat(1.f);
      if (round.of_edges[0])
        UNROLL for (int lane = 0; lane < LANES; ++lane)
          set_lane(weight, lane, round.of_edges[lane][edge]);
      return weight;
    });
    const Vec power = port.weighs_feedback ? round.weights[FEEDBACK] : splat(1.f);
    phase(code.length, [&](Index bit) INLINED {
      port.feedback[FIRST_SLOT + bit] = message_of(extrinsic[bit] * power);
    });
    const Ints holds = code.satisfied(turn, channel);
    decide(port, round, code.graph_of(turn), code.k,
           [&](Index bit) INLINED { return code.beliefs[bit]; });
    return holds;
  }
};

TEAM_KERNEL(receive_ldpc_bits, receive<LdpcInLoop, Index, Index, Index, Index>)
TEAM_KERNEL(receive_ldpc_weighted_bits, receive<LlrsInLoop<ExactRule>, Index, Index, Index, Index>)
TEAM_KERNEL(receive_ldpc_min_sum_bits, receive<LlrsInLoop<MinSumRule>, Index, Index, Index, Index>)
TEAM_KERNEL(chain_receive_ldpc_bits, receive_chained<LdpcInLoop, Index, Index, Index, Index>)
