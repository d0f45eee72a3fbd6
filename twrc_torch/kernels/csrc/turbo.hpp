// Turbo iterations on LANES frames at once.
#pragma once
#include "trellis.hpp"

// Numbers the codeword positions that were sent, in order. Slot 0 is for the punctured ones, and
// the last slot for the bits that pad the n sent ones to `padded`.
struct Slots {
  std::vector<int32_t> of_position, of_sent_bit;
  int32_t count = 1;
  bool repeats = false;

  Slots(const int64_t* positions, Index n, Index k, Index padded) : of_position(3 * k + 12) {
    for (Index i = 0; i < n; ++i) repeats |= of_position[positions[i]]++ > 0;
    for (int32_t& slot : of_position) slot = slot ? count++ : 0;
    for (Index i = 0; i < n; ++i) of_sent_bit.push_back(of_position[positions[i]]);
    of_sent_bit.resize(padded, count++);
  }
};

// Where each constituent decoder finds its inputs. A slot is an index into the channel messages;
// all punctured bits may share one neutral slot.
struct TurboLayout {
  struct Step {
    int32_t bit, systematic, parity;  // tail steps have the bit number k, which has no prior
  };
  const Index k;
  std::vector<Step> steps[2];

  template <class SlotOf>
  TurboLayout(Index k, const int64_t* permutation, SlotOf slot_of) : k(k) {
    for (int half = 0; half < 2; ++half) {
      const auto add = [&](Index bit, Index systematic, Index parity) {
        steps[half].push_back({int32_t(bit), slot_of(systematic), slot_of(parity)});
      };
      for (Index t = 0; t < k; ++t) {
        const Index bit = half ? permutation[t] : t;
        add(bit, 3 * bit, 3 * t + 1 + half);
      }
      for (Index tail = 3 * k + 6 * half; tail < 3 * k + 6 * half + 6; tail += 2)
        add(k, tail, tail + 1);
    }
  }
};

template <int USERS, bool MAX_LOG>
class Turbo {
  using T = Trellis<USERS, MAX_LOG>;
  using Msg = Message<USERS>;
  const TurboLayout& layout;
  Buffer<typename T::States> alphas;

  template <int HALF, bool FEEDBACK, bool POSTERIOR>
  OUTLINED void half_iteration(const Msg* channel, Msg* feedback, Ints fresh) {
    const Index k = layout.k;
    const TurboLayout::Step* const steps = layout.steps[HALF].data();
    Msg* const extrinsic = exchanged;
    Vec* const ratios = posterior;
    T::decode(
        k + 3, alphas, MAX_RATIO,
        [=](Index t) INLINED {
          if constexpr (USERS > 1 && HALF) {  // interleaved reads of wide messages miss the cache
            for (const Index near : {std::max<Index>(t - 2, 0), std::min(t + 2, k)})
              UNROLL for (int v = 0; v < Msg::VALUES; ++v) {
                __builtin_prefetch(extrinsic[steps[near].bit].weight + v);
                __builtin_prefetch(channel[steps[near].systematic].weight + v);
                if (FEEDBACK) __builtin_prefetch(feedback[steps[near].systematic].weight + v);
              }
          }
          const Msg other = extrinsic[steps[t].bit];
          const Msg prior = HALF ? other : other.neutral_where(fresh);
          return typename T::Inputs{(channel[steps[t].systematic] * prior).saturated(),
                                    channel[steps[t].parity]};
        },
        [=](Index t, const auto& in, const auto& out) INLINED {
          const auto [bit, systematic, parity] = steps[t];
          if (FEEDBACK) feedback[parity] = out.parity;
          if (FEEDBACK && (HALF || t >= k))
            feedback[systematic] = (extrinsic[bit] * out.systematic).saturated();
          if (t >= k) return;
          extrinsic[bit] = out.systematic;
          if (POSTERIOR) ratios[bit] = (in.systematic * out.systematic).xor_ratio();
        });
  }

 public:
  Buffer<Msg> exchanged;  // each decoder replaces the other's extrinsic with its own
  Buffer<Vec> posterior;  // P(1) / P(0) of each message bit, or of the XOR of each pair

  explicit Turbo(const TurboLayout& layout)
      : layout(layout), alphas(layout.k + 4), exchanged(layout.k + 1),
        posterior(layout.k) {
    std::fill_n(&exchanged[0], layout.k + 1, Msg::neutral());
  }

  // `fresh` marks the lanes that start a new frame.
  template <bool FEEDBACK, bool POSTERIOR = true>
  void iterate(const Msg* channel, Msg* feedback, Ints fresh) {
    half_iteration<0, FEEDBACK, false>(channel, feedback, fresh);
    half_iteration<1, FEEDBACK, POSTERIOR>(channel, feedback, fresh);
  }
};
