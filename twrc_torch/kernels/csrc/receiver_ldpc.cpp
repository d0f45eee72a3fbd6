// The fused receiver for an LDPC code. Every bit of the codeword has a slot.
#include "receiver.hpp"
#include "tanner.hpp"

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
    port.decide(k, round, [&](Index first, Index count, auto use) INLINED {
      read_ahead<READ_AHEAD>(
          count,
          [&](Index i) INLINED {
            return decoder.posterior(channel, decoder.graph.message_bit(first + i));
          },
          [&](Index i, Vec ratio) INLINED { use(first + i, ratio); });
    });
    return decoder.satisfied(channel);
  }
};

KERNEL(receive_ldpc_bits, receive<LdpcInLoop, Index, Index, Index, Index>)
