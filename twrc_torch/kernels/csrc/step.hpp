// One iteration of a decoder on LLRs in transmitted order, and its gradient; the twin of
// `through_decoder` in algorithms/bicm_id.py.
//
// A Code is made from (worker, k, its table for each codeword, its own sizes...), and has:
//   length, state_size, notes_size     of a codeword, of a state, and of a Turn's notes
//   run(turn, channel, extrinsic)      from a codeword's LLRs to its extrinsic ones
//   Gradient                           made from (worker, code), with run(turn, channel, wanted)
#pragma once
#include "llrs.hpp"
#include "sharing.hpp"
#include "weights.hpp"

// What one iteration on one codeword reads and leaves. It is all that its gradient needs.
template <int USERS>
struct Turn {
  using Logs = Array<Llrs<USERS>>;
  Index codeword;
  Weights weights;
  const float* of_edges;  // an LDPC code's further weights, or null
  Logs before, after;     // the decoder's states
  Logs notes;             // the decoder's own
  Logs demapped;          // z, [n]
  Logs returned;          // v before it is weighted and saturated, [n]

  INLINE Llrs<USERS> sent(Index i) const { return demapped[i].rounded_product(weights[DEMAPPER]); }
};

// The gradients that a Code's Gradient takes and gives.
template <int USERS>
struct Wanted {
  using Logs = Array<Llrs<USERS>>;
  Array<Vec> llrs;  // of the message's LLRs [k], given
  Logs extrinsic;   // [length], given
  Logs state;       // given for the state after, and replaced by that of the state before
  Logs channel;     // [length], to be set
  bool weighs;      // whether anyone needs the rest
  Weights weights;  // to be set for the decoder's own
  float* edges;     // to be added to, summed over the lanes; or null
};

// Tensors that are null count as zero.
template <class T>
INLINE void read_frames(const float* rows, Index size, Index first, int count, Array<T> out) {
  if (rows) rows_to_lanes(rows + first * size * (sizeof(T) / sizeof(Vec)), size, count, out);
  else fill(out, size, T{});
}

template <class T>
INLINE void write_frames(Array<T> items, Index size, Index first, int count, float* rows) {
  lanes_to_rows(items, size, count, rows + first * size * (sizeof(T) / sizeof(Vec)));
}

template <int USERS>
INLINE Llrs<USERS> fed_back(const Llrs<USERS>& returned, Vec weight) {
  return (returned * weight).saturated();
}

template <class Code>
struct Step {
  static constexpr int USERS = Code::USERS;
  using Log = Llrs<USERS>;
  const Code code;
  const int64_t* const positions;  // [codewords, n]
  const Index n;
  const Array<Log> channel, extrinsic;  // of the latest turn, [length]
  const Scatter to_codeword;

  INLINE Step(Worker& worker, const Code& code, const int64_t* positions, Index n,
              Index codewords = 1)
      : code(code), positions(positions), n(n), channel(worker.array<Log>(code.length)),
        extrinsic(worker.array<Log>(code.length)), to_codeword(worker, code.length, n, codewords) {}

  // Once for each codeword, before any turn.
  HOT_LOOP void prepare(Index codeword = 0) const {
    to_codeword.of(codeword).prepare(places(codeword));
  }

  struct Places {
    const int64_t* positions;
    Index length;
    INLINE Index operator()(Index i) const { return within(positions[i], length); }
  };
  INLINE Places places(Index codeword) const { return {positions + codeword * n, code.length}; }

  // Adds up the value(i) of the bits that were sent, at their places in the codeword.
  template <class Value>
  INLINE void add_up(Array<Log> totals, Index codeword, Value value) const {
    to_codeword.of(codeword).add_up(totals, places(codeword), value);
  }

  HOT_LOOP void deinterleave(const Turn<USERS> turn) const {
    add_up(channel, turn.codeword, [=](Index i) INLINED { return turn.sent(i); });
  }

  HOT_LOOP void run(const Turn<USERS> turn) const {
    deinterleave(turn);
    code.run(turn, channel, extrinsic);
    const auto place = places(turn.codeword);
    const Array<Log> channel = this->channel, extrinsic = this->extrinsic;
    // A repeated bit also learns from its other copies; for the rest that is exactly zero.
    phase<READ_AHEAD>(
        n, [=](Index i) INLINED { return extrinsic[place(i)] + (channel[place(i)] - turn.sent(i)); },
        [=](Index i, const Log& message) INLINED { turn.returned[i] = message; });
  }
};

template <class Code>
struct StepGradient {
  static constexpr int USERS = Code::USERS;
  using Log = Llrs<USERS>;
  const Step<Code> step;
  const typename Code::Gradient decoder;
  const Array<Log> of_extrinsic, of_channel;

  INLINE StepGradient(Worker& worker, const Step<Code>& step)
      : step(step), decoder(worker, step.code), of_extrinsic(worker.array<Log>(step.code.length)),
        of_channel(worker.array<Log>(step.code.length)) {}

  // Replaces the gradient of v in `of_messages` by that of z, and that of the state after the turn
  // by that of the state before. Returns the gradient of the weights.
  HOT_LOOP Weights run(const Turn<USERS> turn, Array<Vec> of_llrs, Array<Log> of_messages,
                       Array<Log> of_state, bool weighs, float* of_edges) const {
    const auto place = step.places(turn.codeword);
    const Vec forth = turn.weights[DEMAPPER], back = turn.weights[FEEDBACK];
    Wanted<USERS> wanted{of_llrs, of_extrinsic, of_state, of_channel, weighs, {}, of_edges};
    wanted.weights[FEEDBACK] = summed(step.n, [=](Index i) INLINED {
      const Log returned = turn.returned[i];
      const Log gradient = (returned * back).through_saturation(of_messages[i]);
      of_messages[i] = gradient * back;
      return gradient.dot(returned);
    });
    step.add_up(of_extrinsic, turn.codeword, [=](Index i) INLINED { return of_messages[i]; });
    step.deinterleave(turn);
    decoder.run(turn, step.channel, wanted);
    Vec of_forth = {};
    phase<READ_AHEAD>(
        step.n,
        [=, &of_forth](Index i) INLINED {
          const Index at = place(i);
          const Log of_sent = wanted.channel[at] + (wanted.extrinsic[at] - of_messages[i]);
          of_forth += of_sent.dot(turn.demapped[i]);
          return of_sent;
        },
        [=](Index i, const Log& of_sent) INLINED { of_messages[i] = of_sent * forth; });
    wanted.weights[DEMAPPER] = team_sum(of_forth);
    return wanted.weights;
  }
};
