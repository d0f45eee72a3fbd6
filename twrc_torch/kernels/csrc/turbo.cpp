// A fixed number of turbo iterations, from channel LLRs to a posteriori LLRs, and their gradient.
#include "trellis_gradient.hpp"
#include "turbo.hpp"

// The codewords of a group of frames, in the decoder's slots.
INLINE void read_channel(const float* llrs, Index length, int count, Array<Message<1>> channel) {
  const auto codeword = channel + FIRST_SLOT;
  rows_to_lanes(llrs, length, count, codeword);
  phase<POWERS_AT_ONCE>(
      length, [&](Index i) INLINED { return Llrs<1>{{codeword[i].ratio}}; },
      [&](Index i, Llrs<1> llr) INLINED { codeword[i] = message_of(llr).saturated(); });
}

template <bool MAX_LOG>
INLINE void turbo_decode(Worker& worker, const float* llrs, const Slots* steps, float* out,
                         Index iterations, Index k) {
  const Index length = codeword_length(k);
  const Turbo<1, MAX_LOG> turbo(worker, k, steps);
  const auto channel = worker.array<Message<1>>(FIRST_SLOT + length);
  const auto posterior = worker.array<Vec>(k);
  worker.each_group(1, [&](Index first, int count) INLINED {
    read_channel(llrs + first * length, length, count, channel);
    turbo.clear();
    UNROLL_BY(1) for (Index left = 2 * iterations; left > 0; --left)
      turbo.template half_iteration<false>(left % 2, channel, {}, left > 1);
    turbo.template conclude<false>(
        0, k, channel, {}, [&](Index bit, Vec ratio) INLINED { posterior[bit] = vlog(ratio); });
    lanes_to_rows(posterior, k, count, out + first * k);
  });
}

// Goes back through half an iteration.
template <bool MAX_LOG>
class HalfGradient {
  using Msg = Message<1>;
  using Inputs = typename Trellis<1, MAX_LOG>::Inputs;
  const Index k;
  const TrellisGradient<1, MAX_LOG> trellis;
  const Array<Inputs> inputs;
  const Array<Llrs<1>> of_systematic, of_parity;

 public:
  INLINE HalfGradient(Worker& worker, Index k)
      : k(k), trellis(worker, k + TAIL), inputs(worker.array<Inputs>(k + TAIL)),
        of_systematic(worker.array<Llrs<1>>(k + TAIL)), of_parity(worker.array<Llrs<1>>(k + TAIL)) {}

  // Turns the gradient of the `extrinsic` into that of the `prior`, and adds to that of the channel.
  // The a posteriori LLRs, if it `is_last`, are the sum of its systematic input and its extrinsic.
  HOT_LOOP void run(const Slots* steps, Array<Msg> channel, Array<Msg> prior, Array<Msg> extrinsic,
                    bool is_last, Array<Vec> gradient, Array<Vec> of_channel) const {
    const HalfGradient self = *this;  // a copy, which no store can alias
    const auto informed = [&](Slots step) INLINED {
      const Msg heard = channel[step.systematic];
      return step.bit < self.k ? heard * prior[step.bit] : heard;
    };
    phase(k + TAIL, [&](Index t) INLINED {
      const Slots step = steps[t];
      self.inputs[t] = {informed(step).saturated(), channel[step.parity]};
      self.of_systematic[t] = self.of_parity[t] = {};
      if (t >= self.k) return;
      const Vec ratio = extrinsic[step.bit].ratio;  // which, if it is at the limit, was held there
      self.of_systematic[t] = {{ratio < MAX_RATIO && ratio > 1 / MAX_RATIO ? gradient[step.bit] : Vec{}}};
    });
    trellis.run(inputs, of_systematic, of_parity);
    phase(k + TAIL, [&](Index t) INLINED {
      const Slots step = steps[t];
      const Vec direct = is_last && t < self.k ? gradient[step.bit] : Vec{};
      const Vec passed = informed(step).ratio == self.inputs[t].systematic.ratio
                             ? self.of_systematic[t].of[0] + direct : Vec{};
      if (t < self.k) gradient[step.bit] = passed;
      of_channel[step.systematic] += passed;
      of_channel[step.parity] += self.of_parity[t].of[0];
    });
  }
};

// Decodes again, with the extrinsics of every half iteration left on a tape, and goes back along it.
template <bool MAX_LOG>
INLINE void turbo_decode_backward(Worker& worker, const float* llrs, const Slots* steps,
                                  const float* wanted, float* of_llrs, Index iterations, Index k) {
  const Index length = codeword_length(k), halves = 2 * iterations;
  const Turbo<1, MAX_LOG> turbo(worker, k, steps);
  const HalfGradient<MAX_LOG> half_gradient(worker, k);
  const auto channel = worker.array<Message<1>>(FIRST_SLOT + length);
  const auto tape = worker.array<Message<1>>((halves + 1) * k);
  const auto gradient = worker.array<Vec>(k), of_channel = worker.array<Vec>(FIRST_SLOT + length);
  worker.each_group(1, [&](Index first, int count) INLINED {
    read_channel(llrs + first * length, length, count, channel);
    turbo.clear();
    fill(tape, k, Message<1>::neutral());
    UNROLL_BY(1) for (Index i = 0; i < halves; ++i) {
      turbo.template half_iteration<false>(i % 2, channel, {}, true);
      phase(k, [&](Index bit) INLINED { tape[(i + 1) * k + bit] = turbo.latest()[bit]; });
    }
    rows_to_lanes(wanted + first * k, k, count, gradient);
    fill(of_channel, FIRST_SLOT + length, Vec{});
    UNROLL_BY(1) for (Index i = halves - 1; i >= 0; --i)
      half_gradient.run(steps + i % 2 * (k + TAIL), channel, tape + i * k, tape + (i + 1) * k,
                        i + 1 == halves, gradient, of_channel);
    const auto given = channel + FIRST_SLOT;
    const auto of_given = of_channel + FIRST_SLOT;
    rows_to_lanes(llrs + first * length, length, count, given);
    phase(length, [&](Index i) INLINED {
      of_given[i] = vabs(given[i].ratio) <= LLR_LIMIT ? of_given[i] : Vec{};
    });
    lanes_to_rows(of_given, length, count, of_llrs + first * length);
  });
}

TEAM_KERNEL(turbo_decode_log_map, turbo_decode<false>)
TEAM_KERNEL(turbo_decode_max_log, turbo_decode<true>)
TEAM_KERNEL(turbo_decode_backward_log_map, turbo_decode_backward<false>)
TEAM_KERNEL(turbo_decode_backward_max_log, turbo_decode_backward<true>)
