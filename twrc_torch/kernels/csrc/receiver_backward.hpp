// The gradient of the whole fused loop, one frame to a lane.
//
// Nothing is kept from the forward pass but how many iterations each frame used. A group of frames
// runs the loop again on LLRs, and leaves each iteration's messages on a tape in its scratch
// memory. It then goes back along the tape, so messages stay in their lanes throughout.
#pragma once
#include "frame_mapper.hpp"
#include "step.hpp"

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

// Its steps are calls, so that a GPU holds in registers only what each of them needs.
template <class Code>
struct Replay {
  static constexpr int USERS = Code::USERS;
  using Log = Llrs<USERS>;
  const Step<Code> step;
  const StepGradient<Code> gradient;
  const FrameMapper<USERS> mapper;
  const Tape<USERS> tape;
  const bool feeds_back;
  const Array<Vec> of_llrs;  // of one iteration, [codewords, k]
  const Array<Log> of_messages, of_states;

  OUTLINED void forward(Index i) const {
    const Turn<USERS> last = tape.turn(i ? i - 1 : 0);
    mapper.demap(last.returned, last.weights[FEEDBACK], feeds_back && i, tape.turn(i).demapped);
    UNROLL_BY(1) for (Index c = 0; c < tape.codewords; ++c) step.run(tape.turn(i, c));
  }

  // Adds the gradient of that iteration's weights to `row`, unless it is null.
  OUTLINED void back_through_decoder(Index i, Index c, float* row) const {
    const Weights of_weights =
        gradient.run(tape.turn(i, c), of_llrs + c * step.code.k, of_messages + c * step.n,
                     of_states + c * tape.state_size, row, edge_weights_in(row, tape.width));
    add_weights(of_weights, row, tape.width);
  }

  OUTLINED void back_through_somap(Index i) const {
    const Turn<USERS> last = tape.turn(i ? i - 1 : 0);
    mapper.differentiate(last.returned, last.weights[FEEDBACK], feeds_back && i, of_messages);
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
  using Log = Llrs<Code::USERS>;
  const Step<Code> step(worker, Code(worker, k, tables, sizes...), positions, n, codewords);
  const Index outputs = codewords * k, states = codewords * step.code.state_size;
  const Replay<Code> replay{step,
                            {worker, step},
                            {worker, n, bits, codewords},
                            {worker, step.code, all_weights, width, iterations, codewords, n},
                            feedback != 0,
                            worker.array<Vec>(outputs),
                            worker.array<Log>(codewords * n),
                            worker.array<Log>(states)};
  const Array<Vec> pending = worker.array<Vec>(outputs), of_llrs = replay.of_llrs;
  if (worker.only_measures()) return;

  UNROLL_BY(1) for (Index c = 0; c < codewords; ++c) replay.step.prepare(c);
  worker.each_group(1, [&](Index first, int count) INLINED {
    Ints ran = {};
    Index longest = 0;
    for (int lane = 0; lane < count; ++lane) {
      const Index own = within(used[first + lane], iterations + 1);
      set_lane(ran, lane, int(own));
      longest = own > longest ? own : longest;
    }

    replay.mapper.load(metrics, first, count);
    read_frames(nullptr, states, first, count, replay.tape.states);
    UNROLL_BY(1) for (Index i = 0; i < longest; ++i) replay.forward(i);

    read_frames(of_last, outputs, first, count, pending);
    read_frames(nullptr, codewords * n, first, count, replay.of_messages);
    read_frames(nullptr, states, first, count, replay.of_states);
    UNROLL_BY(1) for (Index i = (of_history ? iterations : longest) - 1; i >= 0; --i) {
      // A frame that has stopped repeats its last LLRs, so their gradients wait for that iteration.
      read_frames(of_history, outputs, i * frames + first, count, of_llrs);
      phase(outputs, [&](Index bit) INLINED {
        const Vec total = pending[bit] + of_llrs[bit];
        of_llrs[bit] = ran > int(i) ? total : Vec{};
        pending[bit] = ran > int(i) ? Vec{} : total;
      });
      if (i >= longest) continue;
      float* const row =
          of_weights ? of_weights + (first / LANES * iterations + i) * width : nullptr;
      UNROLL_BY(1) for (Index c = 0; c < codewords; ++c) replay.back_through_decoder(i, c, row);
      replay.back_through_somap(i);
    }
    replay.mapper.store_gradient(first, count, of_metrics);
  });
}
