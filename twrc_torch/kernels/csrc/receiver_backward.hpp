// The gradient of the whole fused loop, one frame to a lane.
//
// Nothing is kept from the forward pass but how many iterations each frame used. A group of frames
// runs the loop again on LLRs, and leaves each iteration's messages on a tape in its scratch
// memory. It then goes back along the tape, so messages stay in their lanes throughout.
#pragma once
#include "scaling.hpp"
#include "somap.hpp"
#include "step.hpp"

// The SOMAP of whole frames. Its messages are [codewords, n].
template <int USERS>
class FrameMapper {
  using Log = Llrs<USERS>;
  const Index n, codewords, bits, symbols;  // `bits` are those of one codeword in a symbol
  const SymbolRoom<USERS> room;
  const Array<Vec> metrics, of_metrics;
  const Array<Message<USERS>> priors;

  // Calls body(symbol, its number, place). place(bit) is where that bit's messages lie, or negative
  // for the zeros that fill the last symbol.
  template <class Body>
  INLINE void each_symbol(Array<Log> returned, Vec weight, bool is_fed, Body body) const {
    const FrameMapper self = *this;  // a copy, which no store can alias
    phase(self.codewords * self.n, [&](Index i) INLINED {
      self.priors[i] = is_fed ? message_of(returned[i] * weight) : Message<USERS>::neutral();
    });
    self.room.with_size([&](auto fixed) INLINED {
      phase(self.symbols, [&](Index symbol) INLINED {
        const auto place = [&](int bit) INLINED {
          const bool is_second = bit >= self.bits;
          const Index i = (symbol - is_second) * self.bits + bit;
          return i < self.n ? is_second * self.n + i : -1;
        };
        const auto weights_of = [&](int bit) INLINED {
          return (place(bit) < 0 ? Message<USERS>::neutral() : self.priors[place(bit)]).unit_weights();
        };
        const Array<Vec> own = self.metrics + symbol * self.room.classes;
        body(Symbol<USERS, decltype(fixed){}, false>(self.room, own, weights_of), symbol, place);
      });
    });
  }

 public:
  INLINE FrameMapper(Worker& worker, Index n, Index bits, Index codewords)
      : n(n), codewords(codewords), bits(bits), symbols(ceiling(n, bits)), room(worker, codewords * bits),
        metrics(worker.array<Vec>(symbols * room.classes)),
        of_metrics(worker.array<Vec>(symbols * room.classes)),
        priors(worker.array<Message<USERS>>(codewords * n)) {}

  INLINE void load(const float* all_metrics, Index first, int count) const {
    read_frames(all_metrics, symbols * room.classes, first, count, metrics);
    read_frames(nullptr, symbols * room.classes, first, count, of_metrics);
    const int padding = padding_mask<USERS>(n, bits, codewords);
    phase(symbols, [&](Index symbol) INLINED {
      Array<Vec> own = metrics + symbol * room.classes;
      for (int c = 0; c < room.classes && symbol + 1 == symbols; ++c)
        if (c & padding) own[c] = splat(IMPOSSIBLE);
      to_probabilities<false>(own, room.classes);
    });
  }

  INLINE void store_gradient(Index first, int count, float* out) const {
    write_frames(of_metrics, symbols * room.classes, first, count, out);
  }

  // The priors are what was `returned` with that weight or, unless it `is_fed`, zero.
  HOT_LOOP void demap(Array<Log> returned, Vec weight, bool is_fed, Array<Log> out) const {
    each_symbol(returned, weight, is_fed, [=](auto symbol, Index, auto place) INLINED {
      symbol.demap(LLR_LIMIT, [&](int bit, const Log& message) INLINED {
        if (place(bit) >= 0) out[place(bit)] = message;
      });
    });
  }

  // Replaces the gradient of the messages by that of the priors.
  HOT_LOOP void differentiate(Array<Log> returned, Vec weight, bool is_fed,
                              Array<Log> of_messages) const {
    const Array<Vec> of_metrics = this->of_metrics;
    const Index classes = room.classes;
    each_symbol(returned, weight, is_fed, [=](auto symbol, Index number, auto place) INLINED {
      symbol.differentiate(
          LLR_LIMIT,
          [&](int bit) INLINED { return place(bit) < 0 ? Log{} : of_messages[place(bit)]; },
          of_metrics + number * classes,
          [&](int bit, const auto& of_weights) INLINED {
            if (place(bit) < 0) return;
            of_messages[place(bit)] = is_fed ? Log{}.through_log_weights(of_weights) : Log{};
          });
    });
  }
};

// Every iteration's Turn of each codeword.
template <int USERS>
struct Tape {
  using Log = Llrs<USERS>;
  const float* const all_weights;
  const Index width, codewords, n, state_size, notes_size;
  const Array<Log> states, notes, demapped, returned;

  template <class Code>
  INLINE Tape(Worker& worker, const Code& code, const float* all_weights, Index width,
              Index iterations, Index codewords, Index n)
      : all_weights(all_weights), width(width), codewords(codewords), n(n),
        state_size(code.state_size), notes_size(code.notes_size),
        states(worker.array<Log>((iterations + 1) * codewords * state_size)),
        notes(worker.array<Log>(iterations * codewords * notes_size)),
        demapped(worker.array<Log>(iterations * codewords * n)),
        returned(worker.array<Log>(iterations * codewords * n)) {}

  INLINE Turn<USERS> turn(Index iteration, Index codeword = 0) const {
    const Index at = iteration * codewords + codeword;
    const float* const row = all_weights ? all_weights + iteration * width : nullptr;
    return {codeword, weights_in(row, width), edge_weights_in(row, width),
            states + at * state_size, states + (at + codewords) * state_size,
            notes + at * notes_size, demapped + at * n, returned + at * n};
  }
};

// The arguments that `receive` has too mean the same. `of_last` [frames, codewords, k] and
// `of_history` [iterations, frames, codewords, k] are the gradients of its LLRs, and may be null.
// `of_weights` [groups of LANES frames, iterations, width] is added to, unless it is null.
template <class Code, class... Sizes>
INLINE void receive_backward(Worker& worker, const float* metrics, const float* all_weights,
                             const void* tables, const int64_t* positions, const int64_t* used,
                             const float* of_last, const float* of_history, float* of_metrics,
                             float* of_weights, Index frames, Index feedback, Index width,
                             Index iterations, Index k, Index n, Index bits, Index codewords,
                             Sizes... sizes) {
  constexpr int USERS = Code::USERS;
  using Log = Llrs<USERS>;
  const Step<Code> step(worker, Code(worker, k, tables, sizes...), positions, n);
  const StepGradient<Code> gradient(worker, step);
  const FrameMapper<USERS> mapper(worker, n, bits, codewords);
  const Tape<USERS> tape(worker, step.code, all_weights, width, iterations, codewords, n);
  const Index outputs = codewords * k, states = codewords * tape.state_size;
  const Array<Vec> pending = worker.array<Vec>(outputs), of_llrs = worker.array<Vec>(outputs);
  const Array<Log> of_messages = worker.array<Log>(codewords * n);
  const Array<Log> of_states = worker.array<Log>(states);

  worker.each_group(1, [&](Index first, int count) INLINED {
    Ints ran = {};
    Index longest = 0;
    for (int lane = 0; lane < count; ++lane) {
      const Index own = within(used[first + lane], iterations + 1);
      set_lane(ran, lane, int(own));
      longest = own > longest ? own : longest;
    }

    mapper.load(metrics, first, count);
    read_frames(nullptr, states, first, count, tape.states);
    UNROLL_BY(1) for (Index i = 0; i < longest; ++i) {
      const Turn<USERS> last = tape.turn(i ? i - 1 : 0);
      mapper.demap(last.returned, last.weights[FEEDBACK], feedback && i, tape.turn(i).demapped);
      UNROLL_BY(1) for (Index c = 0; c < codewords; ++c) step.run(tape.turn(i, c));
    }

    read_frames(of_last, outputs, first, count, pending);
    read_frames(nullptr, codewords * n, first, count, of_messages);
    read_frames(nullptr, states, first, count, of_states);
    UNROLL_BY(1) for (Index i = (of_history ? iterations : longest) - 1; i >= 0; --i) {
      // A frame that has stopped repeats its last LLRs, so their gradients wait for that iteration.
      read_frames(of_history, outputs, i * frames + first, count, of_llrs);
      phase(outputs, [&](Index bit) INLINED {
        const Vec total = pending[bit] + of_llrs[bit];
        of_llrs[bit] = ran > int(i) ? total : Vec{};
        pending[bit] = ran > int(i) ? Vec{} : total;
      });
      if (i >= longest) continue;

      float* const row = of_weights ? of_weights + (first / LANES * iterations + i) * width : nullptr;
      float* const of_edges = edge_weights_in(row, width);
      UNROLL_BY(1) for (Index c = 0; c < codewords; ++c)
        add_weights(gradient.run(tape.turn(i, c), of_llrs + c * k, of_messages + c * n,
                                 of_states + c * tape.state_size, row, of_edges),
                    row, width);
      const Turn<USERS> last = tape.turn(i ? i - 1 : 0);
      mapper.differentiate(last.returned, last.weights[FEEDBACK], feedback && i, of_messages);
    }
    mapper.store_gradient(first, count, of_metrics);
  });
}
