// Turbo iterations on probabilities, one frame to a lane.
#pragma once
#include "layout.hpp"
#include "recursions.hpp"
#include "sharing.hpp"

template <int USERS, bool MAX_LOG>
class Turbo {
  using Msg = Message<USERS>;
  using Inputs = typename Trellis<USERS, MAX_LOG>::Inputs;
  // Weighted extrinsics are not saturated. Past this they outvote any channel message.
  static constexpr float WEIGHTED_LIMIT = 56.f;
  const Index k, bits;
  const Slots* const steps;
  const Recursions<USERS, MAX_LOG> recursions;
  const Array<Msg> extrinsics;  // of both decoders, [2, bits]

  INLINE Turbo(const Turbo& first, Index codeword)
      : k(first.k), bits(first.bits), steps(first.steps + codeword * 2 * (k + TAIL)),
        recursions(first.recursions), extrinsics(first.extrinsics + codeword * 2 * bits) {}

 public:
  INLINE Turbo(Worker& worker, Index k, const Slots* steps, Index codewords = 1)
      : k(k), bits(k + 2 * TAIL), steps(steps), recursions(worker, k + TAIL),
        extrinsics(worker.array<Msg>(codewords * 2 * bits)) {}

  INLINE Turbo of(Index codeword) const { return Turbo(*this, codeword); }
  INLINE Index slot_of(Index bit) const { return steps[bit].systematic; }

  INLINE Array<Msg> latest() const { return extrinsics; }  // after a half iteration `in_place`

  INLINE void clear() const { fill(extrinsics, 2 * bits, Msg::neutral()); }

  // For the lanes that start a new frame, of which there must be one.
  HOT_LOOP void forget(Ints fresh) const {
    const Array<Msg> second = extrinsics + bits;
    phase(k, [&](Index bit) INLINED {
      second[bit] = LANES == 1 ? Msg::neutral() : second[bit].neutral_where(fresh);
    });
  }

  // Parity extrinsics go to `feedback`. While `in_place`, both decoders use the first one's array,
  // which spares the cache; but `conclude` needs the last half iteration not to have been.
  template <bool FEEDS_BACK>
  HOT_LOOP void half_iteration(int half, Array<Msg> channel, Array<Msg> feedback,
                               bool in_place = false) const {
    const Index k = this->k;
    const Slots* const steps = this->steps + half * (k + TAIL);
    const Array<Msg> own = extrinsics + (in_place ? 0 : half * bits);
    const Array<Msg> other = extrinsics + (in_place ? 0 : (1 - half) * bits);
    fill(other + (k + half * TAIL), TAIL, Msg::neutral());  // a tail has no prior
    recursions.decode(
        MAX_RATIO,
        [=](Index t) INLINED {
          const Slots step = steps[t];
          if (USERS > 1 && half) {  // interleaved reads of wide messages miss the cache
            for (int side = -2; side <= 2; side += 4) {
              const Slots near = steps[within(t + side, k)];
              prefetch(other, near.bit), prefetch(own, near.bit);
              prefetch(channel, near.systematic);
            }
          }
          const Msg informed = (channel[step.systematic] * other[step.bit]).saturated();
          if (TEAM == 1) own[step.bit] = informed;  // to recall, until the extrinsic replaces it
          return Inputs{informed, channel[step.parity]};
        },
        [=](Index t) INLINED { return Inputs{own[steps[t].bit], channel[steps[t].parity]}; },
        [=](Index t, const Inputs& out) INLINED {
          const Slots step = steps[t];
          own[step.bit] = out.systematic;
          if (FEEDS_BACK && step.parity != PUNCTURED_SLOT) feedback[step.parity] = out.parity;
        });
  }

  // Scales and damps a decoder's new extrinsics. `kept` [k] has its previous ones as logs.
  HOT_LOOP void weigh(int half, Array<Llrs<USERS>> kept, Vec scale, Vec damping,
                      Ints fresh) const {
    const Array<Msg> own = extrinsics + half * bits;
    const Vec renewal = scale * (1.f - damping);
    phase<POWERS_AT_ONCE>(
        k,
        [=](Index bit) INLINED {
          return own[bit].logs() * renewal + kept[bit].zero_where(fresh) * damping;
        },
        [=](Index bit, const Llrs<USERS>& logs) INLINED {
          kept[bit] = logs;
          own[bit] = Msg::from_logs(logs, WEIGHTED_LIMIT);
        });
  }

  // Ends an iteration for `count` bits: sends their extrinsics to `feedback`, and calls
  // use(bit, P(1) / P(0)) for the bit or for the XOR of the pair.
  template <bool FEEDS_BACK, class Use>
  INLINE void conclude(Index first, Index count, Array<Msg> channel, Array<Msg> feedback,
                       Use use) const {
    struct Beliefs {
      int slot;
      Msg channel, first, second;
    };
    phase<READ_AHEAD>(
        count,
        [&](Index i) INLINED {
          const Index bit = first + i;
          const int slot = steps[bit < k + TAIL ? bit : bit + k].systematic;
          return Beliefs{slot, channel[slot], extrinsics[bit], extrinsics[bits + bit]};
        },
        [&](Index i, const Beliefs& of) INLINED {
          if (FEEDS_BACK) contested(feedback, of.slot) = (of.first * of.second).saturated();
          use(first + i, ((of.channel * of.first).saturated() * of.second).xor_ratio());
        });
  }
};
