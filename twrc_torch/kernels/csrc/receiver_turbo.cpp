// The fused receiver for the turbo code.
#include "receiver.hpp"
#include "turbo.hpp"

template <int USERS_, bool MAX_LOG>
class TurboInLoop {
 public:
  static constexpr int USERS = USERS_;

 private:
  using Msg = Message<USERS>;
  using Log = Llrs<USERS>;
  using Decoder = Turbo<USERS, MAX_LOG>;
  const Frame frame;
  const Decoder decoders;
  const Array<Log> all_kept;  // only with weights

  // The extrinsics of the message bits are at hand as logs.
  static HOT_LOOP void weigh_feedback(const Decoder turbo, Index k, Census census, Array<Log> kept,
                                      Array<Msg> feedback, Vec power) {
    phase<POWERS_AT_ONCE>(
        k, [=](Index bit) INLINED { return (kept[bit] + kept[k + bit]).saturated(LLR_LIMIT / LN_2); },
        [=](Index bit, const Log& logs) INLINED {
          contested(feedback, turbo.slot_of(bit)) = Msg::from_logs(logs * power);
        });
    raise<USERS>(feedback + census.message_slots, census.slots - census.message_slots, power);
  }

  // FEEDS_BACK sends the extrinsics of the message bits to the port.
  template <bool FEEDS_BACK>
  static HOT_LOOP Ints decide(const Decoder turbo, Index k, const Port<USERS> port,
                              const Round& round) {
    return port.decide(k, round, [&](Index first, Index count, auto use) INLINED {
      turbo.template conclude<FEEDS_BACK>(first, count, port.channel, port.feedback, use);
    });
  }

  template <bool FEEDS_BACK>
  INLINE void decode(const Decoder& turbo, Array<Log> kept, const Port<USERS>& port,
                     const Round& round) const {
    UNROLL_BY(1) for (int half = 0; half < 2; ++half) {
      turbo.template half_iteration<FEEDS_BACK>(half, port.channel, port.feedback);
      const Vec scale = half ? round.weights[SECOND_EXTRINSIC] : round.weights[FIRST_EXTRINSIC];
      if (round.weighted)
        turbo.weigh(half, kept + half * frame.k, scale, round.weights[DAMPING], round.fresh);
    }
    if (FEEDS_BACK)
      turbo.template conclude<true>(frame.k, 2 * TAIL, port.channel, port.feedback,
                                    [](Index, Vec) {});
  }

 public:
  INLINE TurboInLoop(Worker& worker, const Frame& frame, const void* steps)
      : frame(frame), decoders(worker, frame.k, static_cast<const Slots*>(steps), frame.codewords),
        all_kept(worker.array<Log>(frame.codewords * 2 * frame.k)) {}

  INLINE Index slots() const { return FIRST_SLOT + lesser(frame.n, codeword_length(frame.k)); }
  INLINE void clear(Index codeword) const { decoders.of(codeword).clear(); }

  INLINE Ints iterate(Index codeword, const Port<USERS>& port, const Round& round) const {
    const Decoder turbo = decoders.of(codeword);
    const Array<Log> kept = all_kept + codeword * 2 * frame.k;
    if (round.any_fresh) turbo.forget(round.fresh);
    if (round.feeds_back) decode<true>(turbo, kept, port, round);
    else decode<false>(turbo, kept, port, round);
    if (port.weighs_feedback)
      weigh_feedback(turbo, frame.k, frame.census[codeword], kept, port.feedback,
                     round.weights[FEEDBACK]);
    return round.feeds_back && !port.weighs_feedback ? decide<true>(turbo, frame.k, port, round)
                                                     : decide<false>(turbo, frame.k, port, round);
  }
};

TEAM_KERNEL(receive_turbo_log_map_bits, receive<TurboInLoop<1, false>>)
TEAM_KERNEL(receive_turbo_max_log_bits, receive<TurboInLoop<1, true>>)
TEAM_KERNEL(receive_turbo_log_map_pairs, receive<TurboInLoop<2, false>>)
TEAM_KERNEL(receive_turbo_max_log_pairs, receive<TurboInLoop<2, true>>)
TEAM_KERNEL(chain_receive_turbo_log_map_bits, receive_chained<TurboInLoop<1, false>>)
