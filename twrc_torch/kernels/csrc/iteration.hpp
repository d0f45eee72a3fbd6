// One BICM(-ID) iteration of the fused receiver, one frame to a lane.
#pragma once
#include "demapper.hpp"
#include "turbo.hpp"

struct Frame {
  const Slots* steps;
  const uint16_t* slot_of_sent_bit;
  const Census* census;
  Index k, n, bits;

  INLINE Index symbols() const { return ceiling(n, bits); }
  INLINE Index words() const { return ceiling(k, 32); }
  INLINE Index most_slots() const { return FIRST_SLOT + lesser(n, codeword_length(k)); }
};

// Each lane is at its own iteration, and has that one's weights.
using Weights = Local<Vec, WEIGHTS>;

template <int USERS, bool MAX_LOG>
class Iteration {
  using Msg = Message<USERS>;
  using Log = Llrs<USERS>;
  const Frame frame;
  const bool feeds_back, weighted;
  Demapper<USERS> demapper;
  const Turbo<USERS, MAX_LOG> turbo;
  const Array<Msg> channel, feedback;
  const Array<Log> kept;                   // only with weights
  const Array<Log> copies, totals, heard;  // only with repetition
  Census census;
  Vec last_feedback_weight = splat(1.f);

  static HOT_LOOP void raise(Array<Msg> messages, Index count, Vec power) {
    read_ahead<POWERS_AT_ONCE>(
        count, [=](Index slot) INLINED { return messages[slot].logs() * power; },
        [=](Index slot, const Log& logs) INLINED { messages[slot] = Msg::from_logs(logs); });
  }

  // The extrinsics of the message bits are at hand as logs.
  HOT_LOOP void weigh_feedback(Vec power) const {
    const Array<Log> first = kept, second = kept + frame.k;
    const Array<Msg> out = feedback;
    const Slots* const steps = frame.steps;
    read_ahead<POWERS_AT_ONCE>(
        frame.k,
        [=](Index bit) INLINED { return (first[bit] + second[bit]).saturated(LLR_LIMIT / LN_2); },
        [=](Index bit, const Log& logs) INLINED {
          out[steps[bit].systematic] = Msg::from_logs(logs * power);
        });
    raise(feedback + census.message_slots, census.slots - census.message_slots, power);
  }

  INLINE void demap(Ints unprimed, const Weights& weights) const {
    const uint16_t* const slot = frame.slot_of_sent_bit;
    const Array<Msg> priors = feedback, out = channel;
    demapper.template demap<true>(
        [=](Index i) INLINED { return priors[slot[i]].neutral_where(unprimed); },
        [=](Index i, const Msg& message) INLINED { out[slot[i]] = message; });
    if (weighted) raise(channel, census.slots, weights[DEMAPPER]);
  }

  // A product of many copies could overflow, so they are combined as logs.
  INLINE void demap_repeats(Ints unprimed, const Weights& weights) const {
    const uint16_t* const slot = frame.slot_of_sent_bit;
    for (Index s = 0; s < census.slots; ++s) heard[s] = totals[s], totals[s] = {};
    demapper.template demap<false>(
        [&](Index i) INLINED {
          Log others = feedback[slot[i]].logs();
          if (i < frame.n) others += heard[slot[i]] - copies[i];
          return Msg::from_logs(others * last_feedback_weight).neutral_where(unprimed);
        },
        [&](Index i, const Msg& message) INLINED {
          if (i < frame.n) totals[slot[i]] += copies[i] = message.logs() * weights[DEMAPPER];
        });
    for (Index s = FIRST_SLOT; s < census.slots; ++s) channel[s] = Msg::from_logs(totals[s]);
  }

  // Packs the hard decisions, and returns the lanes in which every bit is beyond doubt.
  // FEEDS_BACK sends the extrinsics of the message bits to `feedback`.
  template <bool FEEDS_BACK>
  HOT_LOOP Ints decide(float sure_ratio, bool keep_posterior) const {
    const Words low = as_words(splat(1 / sure_ratio));
    Words least = ~Words{};
    for (Index word = 0; word < frame.words(); ++word) {
      Words packed = {};
      turbo.template conclude<FEEDS_BACK>(
          32 * word, lesser(32, frame.k - 32 * word), channel, feedback,
          [&](Index bit, Vec ratio) INLINED {
            if (keep_posterior) posterior[bit] = ratio;
            packed = ratio > 1.f ? packed | 1u << (bit & 31) : packed;
            // Positive floats are ordered like their bit patterns: this is small for doubtful bits.
            const Words above_low = as_words(ratio) - low;
            least = above_low < least ? above_low : least;
          });
      signs[word] = packed;
    }
    return least >= as_words(splat(sure_ratio)) - low;
  }

  template <bool FEEDS_BACK>
  INLINE void decode(Ints fresh, const Weights& weights) const {
    UNROLL_BY(1) for (int half = 0; half < 2; ++half) {
      turbo.template half_iteration<FEEDS_BACK>(half, channel, feedback);
      const Vec scale = half ? weights[SECOND_EXTRINSIC] : weights[FIRST_EXTRINSIC];
      if (weighted) turbo.weigh(half, kept + half * frame.k, scale, weights[DAMPING], fresh);
    }
    if (FEEDS_BACK)
      turbo.template conclude<true>(frame.k, 2 * TAIL, channel, feedback, [](Index, Vec) {});
  }

 public:
  const Array<Words> signs;
  const Array<Vec> posterior;  // P(1) / P(0) of each message bit, or of the XOR of each pair

  INLINE Iteration(Worker& worker, const Frame& frame, bool feeds_back, bool weighted)
      : frame(frame), feeds_back(feeds_back), weighted(weighted),
        demapper(worker, frame.symbols(), frame.bits, frame.symbols() * frame.bits - frame.n),
        turbo(worker, frame.k, frame.steps), channel(worker.array<Msg>(frame.most_slots())),
        feedback(worker.array<Msg>(frame.most_slots())), kept(worker.array<Log>(2 * frame.k)),
        copies(worker.array<Log>(frame.n)), totals(worker.array<Log>(frame.most_slots())),
        heard(worker.array<Log>(frame.most_slots())), signs(worker.array<Words>(frame.words())),
        posterior(worker.array<Vec>(frame.k)) {}

  INLINE void clear() {
    census = *frame.census;
    turbo.clear();
    fill(channel, census.slots, Msg::neutral());
    fill(feedback, census.slots, Msg::neutral());
    if (!census.has_repeats) return;
    fill(copies, frame.n, Log{});
    fill(totals, census.slots, Log{});
  }

  INLINE void load(int lane, const float* metrics) { demapper.likelihoods.load(lane, metrics); }

  // `fresh` marks the lanes that start a new frame. Returns those whose frame has converged.
  INLINE Ints run(Ints fresh, bool any_fresh, const Weights& weights, float sure_ratio,
                  bool keep_posterior) {
    if (any_fresh) turbo.forget(fresh);
    if (feeds_back || weighted || any_fresh) {
      const Ints unprimed = feeds_back ? fresh : ~Ints{};
      if (census.has_repeats) demap_repeats(unprimed, weights);
      else demap(unprimed, weights);
    }
    if (feeds_back) decode<true>(fresh, weights);
    else decode<false>(fresh, weights);
    last_feedback_weight = weights[FEEDBACK];
    const bool weighs_now = feeds_back && weighted && !census.has_repeats;
    if (weighs_now) weigh_feedback(weights[FEEDBACK]);
    return feeds_back && !weighs_now ? decide<true>(sure_ratio, keep_posterior)
                                     : decide<false>(sure_ratio, keep_posterior);
  }
};
