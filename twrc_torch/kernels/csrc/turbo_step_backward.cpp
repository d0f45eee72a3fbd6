// The gradient of turbo_step.cpp: runs the iteration again, and then each of its stages in reverse.
#include "trellis_gradient.hpp"
#include "turbo_step.hpp"

// Each array holds the gradient of its namesake in TurboStep.
template <int USERS, bool MAX_LOG>
struct StepGradient {
  using Log = Llrs<USERS>;
  const TurboStep<USERS, MAX_LOG>& step;
  const TrellisGradient<USERS, MAX_LOG> trellis;
  const Array<Log> demapped, before, after, channel, extrinsic, systematic, parity;
  const Array<Vec> llrs;
  Local<Vec, WEIGHTS> weights;

  INLINE StepGradient(Worker& worker, const TurboStep<USERS, MAX_LOG>& step)
      : step(step), trellis(worker, step.steps), demapped(worker.array<Log>(step.n)),
        before(worker.array<Log>(2 * step.k)), after(worker.array<Log>(2 * step.k)),
        channel(worker.array<Log>(step.length)), extrinsic(worker.array<Log>(step.length)),
        systematic(worker.array<Log>(step.steps)), parity(worker.array<Log>(step.steps)),
        llrs(step.llrs) {}

  // At first `demapped` holds the gradient of what was fed back.
  INLINE void run() {
    weights = {};
    fill(before, 2 * step.k, Log{});
    fill(channel, step.length, Log{});
    fill(extrinsic, step.length, Log{});
    through_outputs();
    UNROLL_BY(1) for (int half = 1; half >= 0; --half) {
      to_decoder_outputs(half);
      trellis.run(step.inputs + half * step.steps, systematic, parity);
      from_decoder_inputs(half);
    }
    for (Index i = 0; i < step.n; ++i) {
      const Log gradient = demapped[i] + channel[step.position(i)];
      weights[DEMAPPER] += gradient.dot(step.demapped[i]);
      demapped[i] = gradient * step.weight(DEMAPPER);
    }
  }

 private:
  INLINE Log posterior(Index bit) const { return step.posterior(bit).through_xor(llrs[bit]); }

  INLINE void through_outputs() {
    const Vec scale = step.weight(FEEDBACK);
    for (Index i = 0; i < step.n; ++i) {
      const Log feedback = step.unweighted_feedback(i);
      const Log of_weighted = (feedback * scale).through_saturation(demapped[i]);
      const Log gradient = of_weighted * scale;
      weights[FEEDBACK] += of_weighted.dot(feedback);
      extrinsic[step.position(i)] += gradient;
      channel[step.position(i)] += gradient;
      demapped[i] = Log{} - gradient;
    }
    for (Index bit = 0, k = step.k; bit < k; ++bit) {
      const Log both = step.after[bit] + step.after[k + bit];
      const Log gradient = both.through_saturation(extrinsic[3 * bit]);
      after[bit] += gradient;
      after[k + bit] += gradient + posterior(bit);
    }
  }

  INLINE void to_decoder_outputs(int half) {
    const Vec scale = step.weight(FIRST_EXTRINSIC + half), damping = step.weight(DAMPING);
    Vec of_scale = {};
    for (Index t = 0; t < step.steps; ++t) {
      const Place place = place_of(half, t, step.k, step.permutation);
      const Index at = half * step.k + place.bit, output = half * step.steps + t;
      const Log unsaturated = step.systematic[output], latest = unsaturated.saturated();
      Log gradient = t < step.k ? after[at] : extrinsic[place.systematic];
      if (t < step.k) {
        of_scale += gradient.dot(latest) * (1.f - damping);
        weights[DAMPING] += gradient.dot(step.before[at] - latest * scale);
        before[at] += gradient * damping;
        gradient = gradient * (scale * (1.f - damping));
      }
      systematic[t] = unsaturated.through_saturation(gradient);
      parity[t] = step.parity[output].through_saturation(extrinsic[place.parity]);
    }
    weights[FIRST_EXTRINSIC] += half ? Vec{} : of_scale;
    weights[SECOND_EXTRINSIC] += half ? of_scale : Vec{};
  }

  INLINE void from_decoder_inputs(int half) const {
    for (Index t = 0; t < step.steps; ++t) {
      const Place place = place_of(half, t, step.k, step.permutation);
      Log gradient = systematic[t];
      if (half && t < step.k) gradient += posterior(place.bit);
      gradient = step.informed(half, place).through_saturation(gradient);
      channel[place.systematic] += step.channel[place.systematic].through_saturation(gradient);
      channel[place.parity] += step.channel[place.parity].through_saturation(parity[t]);
      if (t < step.k) (half ? after[place.bit] : before[step.k + place.bit]) += gradient;
    }
  }
};

// The gradients of the outputs may be null. That of the weights is [frames, WEIGHTS].
template <int USERS, bool MAX_LOG>
INLINE void turbo_step_backward(Worker& worker, const float* demapped, const float* state,
                                const float* weights, const int64_t* positions,
                                const int64_t* permutation, const float* of_llrs,
                                const float* of_fed_back, const float* of_next_state,
                                float* of_demapped, float* of_state, float* of_weights, Index k,
                                Index n) {
  const TurboStep<USERS, MAX_LOG> step(worker, positions, permutation, weights, k, n);
  StepGradient<USERS, MAX_LOG> gradient(worker, step);
  worker.each_group(1, [&](Index first, int count) INLINED {
    step.run(demapped, state, first, count);
    if (of_llrs) rows_to_lanes(of_llrs + first * k, k, count, gradient.llrs);
    else fill(gradient.llrs, k, Vec{});
    step.read(of_fed_back, n, first, count, gradient.demapped);
    step.read(of_next_state, 2 * k, first, count, gradient.after);
    gradient.run();
    step.write(gradient.demapped, n, first, count, of_demapped);
    step.write(gradient.before, 2 * k, first, count, of_state);
    lanes_to_rows(Local<Local<Vec, WEIGHTS>, 1>{{gradient.weights}}, 1, count,
                  of_weights + first * WEIGHTS);
  });
}

KERNEL(turbo_step_backward_bits_log_map, turbo_step_backward<1, false>)
KERNEL(turbo_step_backward_bits_max_log, turbo_step_backward<1, true>)
KERNEL(turbo_step_backward_pairs_log_map, turbo_step_backward<2, false>)
KERNEL(turbo_step_backward_pairs_max_log, turbo_step_backward<2, true>)
