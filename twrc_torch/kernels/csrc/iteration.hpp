// One BICM(-ID) iteration of the fused receiver, one frame to a lane.
#pragma once
#include "demapper.hpp"
#include "in_loop.hpp"

template <class Decoder, class Mapper>
class Iteration {
  static constexpr int USERS = Decoder::USERS;
  using Msg = Message<USERS>;
  using Log = Llrs<USERS>;
  const Frame frame;
  const Decoder decoder;
  const Index slots, sent;
  Mapper demapper;
  const Array<Msg> channel, feedback;
  const Array<Log> copies, totals;  // only with repetition
  const Scatter to_slots;
  bool has_repeats = false;
  Vec last_feedback_weight = splat(1.f);

  INLINE auto slot_of() const {
    return [slot = frame.slot_of_sent_bit](Index i) INLINED { return Index(slot[i]); };
  }

  INLINE void demap(Ints unprimed, const Round& round) {
    const uint32_t* const slot = frame.slot_of_sent_bit;
    const Array<Msg> priors = feedback, out = channel;
    demapper.template demap<true>(
        [=](Index i) INLINED { return priors[slot[i]].neutral_where(unprimed); },
        [=](Index i, const Msg& message) INLINED { out[slot[i]] = message; });
    if (round.weighted) raise<USERS>(channel, slots, round.weights[DEMAPPER]);
  }

  // A product of many copies could overflow, so they are combined as logs.
  INLINE void demap_repeats(Ints unprimed, const Round& round) {
    const uint32_t* const slot = frame.slot_of_sent_bit;
    demapper.template demap<false>(
        [&](Index i) INLINED {
          const Log others = feedback[slot[i]].logs() + (totals[slot[i]] - copies[i]);
          return Msg::from_logs(others * last_feedback_weight).neutral_where(unprimed);
        },
        [&](Index i, const Msg& message) INLINED {
          if (slot[i] != PADDING_SLOT) copies[i] = message.logs() * round.weights[DEMAPPER];
        });
    to_slots.add_up(totals, slot_of(), [&](Index i) INLINED { return copies[i]; });
    phase(slots, [&](Index s) INLINED { channel[s] = Msg::from_logs(totals[s]); });
  }

 public:
  const Array<Words> signs;    // [codewords, words]
  const Array<Vec> posterior;  // [codewords, k]

  INLINE Iteration(Worker& worker, const Frame& frame, const Decoder& decoder, const Mapper& demapper)
      : frame(frame), decoder(decoder), slots(frame.codewords * decoder.slots()),
        sent(frame.codewords * frame.symbols() * frame.bits),
        demapper(demapper),
        channel(worker.array<Msg>(slots)), feedback(worker.array<Msg>(slots)),
        copies(worker.array<Log>(sent)), totals(worker.array<Log>(slots)),
        to_slots(worker, slots, sent), signs(worker.array<Words>(frame.codewords * frame.words())),
        posterior(worker.array<Vec>(frame.codewords * frame.k)) {}

  HOT_LOOP void clear() {
    UNROLL_BY(1) for (Index codeword = 0; codeword < frame.codewords; ++codeword) {
      decoder.clear(codeword);
      has_repeats |= frame.census[codeword].has_repeats != 0;
    }
    fill(channel, slots, Msg::neutral());
    fill(feedback, slots, Msg::neutral());
    if (!has_repeats) return;
    fill(copies, sent, Log{});
    fill(totals, slots, Log{});
    to_slots.prepare(slot_of());
  }

  INLINE void load(int lane, Index number) { demapper.load(lane, number); }

  // Returns the lanes whose frame has converged.
  HOT_LOOP Ints run(const Round& round) {
    if (round.feeds_back || round.weighted || round.any_fresh) {
      const Ints unprimed = round.feeds_back ? round.fresh : ~Ints{};
      if (has_repeats) demap_repeats(unprimed, round);
      else demap(unprimed, round);
    }
    last_feedback_weight = round.weights[FEEDBACK];
    Ints converged = ~Ints{};
    UNROLL_BY(1) for (Index codeword = 0; codeword < frame.codewords; ++codeword) {
      const Index first = codeword * decoder.slots();
      const Port<USERS> port{channel + first, feedback + first, signs + codeword * frame.words(),
                             posterior + codeword * frame.k,
                             round.feeds_back && round.weighted && !has_repeats};
      converged &= decoder.iterate(codeword, port, round);
    }
    return converged;
  }
};
