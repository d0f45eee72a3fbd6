// The turbo code as a Code of step.hpp; the twin of `turbo_iteration` in algorithms/turbo.py.
//
// A state holds both constituent decoders' extrinsics [2, k]. The notes hold their outputs before
// saturation: for each decoder, those of the systematic and of the parity bits, [2, 2, steps].
#pragma once
#include "layout.hpp"
#include "llr_pass.hpp"
#include "step.hpp"
#include "trellis_gradient.hpp"

template <int USERS_, bool MAX_LOG>
struct TurboCode {
  static constexpr int USERS = USERS_;
  using Log = Llrs<USERS>;
  using Logs = Array<Log>;
  using Inputs = typename Trellis<USERS, MAX_LOG>::Inputs;
  const int64_t* const permutations;  // [codewords, k]
  const Index k, steps, length, state_size, notes_size;
  const Recursions<USERS, MAX_LOG> recursions;
  const Array<Inputs> inputs;  // of one decoder

  INLINE TurboCode(Worker& worker, Index k, const void* permutations)
      : permutations(static_cast<const int64_t*>(permutations)), k(k), steps(k + TAIL),
        length(codeword_length(k)), state_size(2 * k), notes_size(4 * steps),
        recursions(worker, steps), inputs(worker.array<Inputs>(steps)) {}

  // One constituent decoder's view of a turn.
  struct Half {
    int half;
    Index k;
    const int64_t* permutation;
    Logs channel, other;       // the other decoder's latest extrinsics
    Logs systematic, parity;   // its own outputs
    Logs before, after;        // its own extrinsics
    Vec scale, damping;

    INLINE Place place(Index t) const { return place_of(half, t, k, permutation); }
    // Its systematic input, not yet saturated.
    INLINE Log informed(const Place& place) const {
      const Log heard = channel[place.systematic].saturated(), prior = other[within(place.bit, k)];
      return place.bit < k ? heard + prior : heard;
    }
  };

  INLINE Half half_of(const Turn<USERS>& turn, Logs channel, int half) const {
    const Logs outputs = turn.notes + 2 * half * steps;
    return {half, k, permutations + turn.codeword * k, channel, half ? turn.after : turn.before + k,
            outputs, outputs + steps, turn.before + half * k, turn.after + half * k,
            half ? turn.weights[SECOND_EXTRINSIC] : turn.weights[FIRST_EXTRINSIC],
            turn.weights[DAMPING]};
  }

  HOT_LOOP void gather_inputs(const Half own) const {
    const Array<Inputs> inputs = this->inputs;
    phase<READ_AHEAD>(
        steps,
        [=](Index t) INLINED {
          const Place place = own.place(t);
          return Inputs{message_of(own.informed(place)), message_of(own.channel[place.parity])};
        },
        [=](Index t, const Inputs& in) INLINED { inputs[t] = in; });
  }

  HOT_LOOP void run(const Turn<USERS> turn, Logs channel, Logs extrinsic) const {
    UNROLL_BY(1) for (int half = 0; half < 2; ++half) {
      const Half own = half_of(turn, channel, half);
      gather_inputs(own);
      decode_llrs(recursions, inputs, own.systematic, own.parity);
      phase(steps, [=](Index t) INLINED {
        const Place place = own.place(t);
        const Log latest = own.systematic[t].saturated(), scaled = latest * own.scale;
        const Log earlier = own.before[within(place.bit, own.k)];
        extrinsic[place.parity] = own.parity[t].saturated();
        if (t < own.k) own.after[place.bit] = scaled + (earlier - scaled) * own.damping;
        else extrinsic[place.systematic] = latest;
      });
    }
    phase(k, [=, k = k](Index bit) INLINED {
      extrinsic[3 * bit] = (turn.after[bit] + turn.after[k + bit]).saturated();
    });
  }

  INLINE Log posterior(const Turn<USERS>& turn, Logs channel, Index bit) const {
    return (channel[3 * bit].saturated() + turn.after[bit]).saturated() + turn.after[k + bit];
  }

  class Gradient;
};

// Each stage of `run`, in reverse.
template <int USERS, bool MAX_LOG>
class TurboCode<USERS, MAX_LOG>::Gradient {
  const TurboCode code;
  const TrellisGradient<USERS, MAX_LOG> trellis;
  const Logs of_systematic, of_parity;  // first of a decoder's outputs, and then of its inputs

  HOT_LOOP void through_outputs(const Turn<USERS> turn, Logs channel,
                                const Wanted<USERS> wanted) const {
    phase(code.k, [=, k = code.k](Index bit) INLINED {
      const Log first = turn.after[bit], second = turn.after[k + bit], heard = channel[3 * bit];
      const Log informed = heard.saturated() + first;
      const Log of_both = (first + second).through_saturation(wanted.extrinsic[3 * bit]);
      const Log of_posterior = (informed.saturated() + second).through_xor(wanted.llrs[bit]);
      const Log of_informed = informed.through_saturation(of_posterior);
      wanted.state[bit] += of_both + of_informed;
      wanted.state[k + bit] += of_both + of_posterior;
      wanted.channel[3 * bit] = heard.through_saturation(of_informed);
    });
  }

  // Returns the gradients of the decoder's scale and of the damping.
  HOT_LOOP Local<Vec, 2> to_decoder(const Half own, const Wanted<USERS> wanted) const {
    const Logs of_state = wanted.state + own.half * own.k;
    const Logs of_systematic = this->of_systematic, of_parity = this->of_parity;
    const Vec of_damping = summed(wanted.weighs ? own.k : 0, [=](Index t) INLINED {
      const Index bit = own.place(t).bit;
      return of_state[bit].dot(own.before[bit] - own.systematic[t].saturated() * own.scale);
    });
    const Vec of_renewal = summed(code.steps, [=](Index t) INLINED {
      const Place place = own.place(t);
      const Log output = own.systematic[t], gradient = t < own.k ? of_state[place.bit] : Log{};
      of_parity[t] = own.parity[t].through_saturation(wanted.extrinsic[place.parity]);
      if (t >= own.k) {
        of_systematic[t] = output.through_saturation(wanted.extrinsic[place.systematic]);
        return Vec{};
      }
      of_state[place.bit] = gradient * own.damping;
      of_systematic[t] = output.through_saturation(gradient * (own.scale * (1.f - own.damping)));
      return gradient.dot(output.saturated());
    });
    return {{of_renewal * (1.f - own.damping), of_damping}};
  }

  HOT_LOOP void from_decoder(const Half own, const Wanted<USERS> wanted) const {
    const Logs of_other = wanted.state + (1 - own.half) * own.k;
    const Logs of_systematic = this->of_systematic, of_parity = this->of_parity;
    phase(code.steps, [=](Index t) INLINED {
      const Place place = own.place(t);
      const Log gradient = own.informed(place).through_saturation(of_systematic[t]);
      const Log of_heard = own.channel[place.systematic].through_saturation(gradient);
      const Log of_check = own.channel[place.parity].through_saturation(of_parity[t]);
      if (t < own.k) {  // all loads come before the stores, so that a GPU waits for them once
        const Log earlier = wanted.channel[place.systematic], of_prior = of_other[place.bit];
        wanted.channel[place.systematic] = earlier + of_heard;
        of_other[place.bit] = of_prior + gradient;
      } else {
        wanted.channel[place.systematic] = of_heard;
      }
      wanted.channel[place.parity] = of_check;
    });
  }

 public:
  INLINE Gradient(Worker& worker, const TurboCode& code)
      : code(code), trellis(worker, code.steps), of_systematic(worker.array<Log>(code.steps)),
        of_parity(worker.array<Log>(code.steps)) {}

  INLINE void run(const Turn<USERS>& turn, Logs channel, Wanted<USERS>& wanted) const {
    through_outputs(turn, channel, wanted);
    UNROLL_BY(1) for (int half = 1; half >= 0; --half) {
      const Half own = code.half_of(turn, channel, half);
      const Local<Vec, 2> of_weights = to_decoder(own, wanted);
      if (half) wanted.weights[SECOND_EXTRINSIC] = of_weights[0];
      else wanted.weights[FIRST_EXTRINSIC] = of_weights[0];
      wanted.weights[DAMPING] += of_weights[1];
      code.gather_inputs(own);
      trellis.run(code.inputs, of_systematic, of_parity);
      from_decoder(own, wanted);
    }
  }
};
