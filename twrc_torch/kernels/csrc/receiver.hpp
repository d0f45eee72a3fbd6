// The whole BICM(-ID) loop, twin of receive/loop.py. A lane is refilled when its frame stops.
#pragma once
#include "iteration.hpp"
#include "propagation.hpp"

// Writes the same to each of several rows.
INLINE void write_llrs(Array<Vec> ratios, Index k, int lane, Index rows, float* out) {
  phase(ceiling(k, LANES), [&](Index vector) INLINED {
    const Index bit = vector * LANES;
    const int count = lanes_for(k - bit);
    Vec of_lane = splat(1.f);
    for (int i = 0; i < count; ++i) set_lane(of_lane, i, lane_of(ratios[bit + i], lane));
    const Vec llrs = vlog(of_lane);
    UNROLL_BY(1) for (Index row = 0; row < rows; ++row) store(out + row * k + bit, llrs, count);
  });
}

INLINE void repeat_row(uint32_t* first, Index words, Index rows) {
  phase(rows - 1, [&](Index row) INLINED { memcpy(first + (row + 1) * words, first, 4 * words); });
}

// `all_weights` is [iterations, width] or null. Of `llrs` [frames, codewords, k], `history`
// [frames, iterations, codewords, k] and `decisions` [frames, iterations, words] on the XOR of the
// codewords, those that are not wanted are null. A frame that stops repeats its last output.
// Frames start only once in the mapper's PERIOD, so that all lanes need its costly part together.
#define LOOP_PARAMETERS                                                                            \
  const float *all_weights, const void *tables, const uint32_t *slot_of_sent_bit,                 \
      const Census *census, float *llrs, float *history, uint32_t *decisions, int64_t *used,      \
      bool *converged, Index iterations, Index feedback, Index early_stop, double sure_ratio,     \
      Index width
#define LOOP_ARGUMENTS                                                                     \
  all_weights, tables, slot_of_sent_bit, census, llrs, history, decisions, used, converged, \
      iterations, feedback, early_stop, sure_ratio, width

template <class Decoder, class Mapper, class... Sizes>
INLINE void receive_through(Worker& worker, const Mapper& mapper, LOOP_PARAMETERS, Index k, Index n,
                            Index bits, Index codewords, Sizes... sizes) {
  const Frame shape{slot_of_sent_bit, census, k, n, bits, codewords};
  Iteration<Decoder, Mapper> loop(worker, shape, Decoder(worker, shape, tables, sizes...), mapper);
  if (worker.only_measures()) return;

  Index frame[LANES] = {}, iteration[LANES] = {};
  bool busy[LANES] = {}, cleared = false, exhausted = false;
  Round round;
  round.weighted = all_weights, round.feeds_back = feedback;
  round.keeps_posterior = llrs || history, round.sure_ratio = float(sure_ratio);
  round.weights = weights_in(nullptr);
  UNROLL for (int lane = 0; lane < LANES; ++lane)
    round.of_edges[lane] = edge_weights_in(all_weights, width);

  const auto record = [&](int lane, bool last) INLINED {
    const Index first_row = frame[lane] * iterations + iteration[lane];
    const Index rows = last ? iterations - iteration[lane] : 1, words = shape.words();
    if (decisions)
      phase(words, [&](Index word) INLINED {
        uint32_t signs = lane_of(loop.signs[word], lane);
        if (codewords == 2) signs ^= lane_of(loop.signs[words + word], lane);
        decisions[first_row * words + word] = signs;
      });
    if (decisions && rows > 1) repeat_row(decisions + first_row * words, words, rows);
    const Index size = codewords * k;
    if (history) write_llrs(loop.posterior, size, lane, rows, history + first_row * size);
    if (llrs && last) write_llrs(loop.posterior, size, lane, 1, llrs + frame[lane] * size);
  };

  for (int turn = 0;; turn = (turn + 1) % Mapper::PERIOD) {
    bool any_busy = false;
    round.fresh = Ints{}, round.any_fresh = false;
    for (int lane = 0; lane < LANES; ++lane) {
      if (!busy[lane] && !exhausted && turn == 0) {
        exhausted = !worker.take(frame[lane]);
        if (exhausted) continue;
        loop.load(lane, frame[lane]);
        iteration[lane] = 0;
        set_lane(round.fresh, lane, -1);
        busy[lane] = round.any_fresh = true;
      }
      any_busy |= busy[lane];
      if (!all_weights || !busy[lane]) continue;
      const float* const row = all_weights + iteration[lane] * width;
      UNROLL for (int w = 0; w < WEIGHTS; ++w)
        set_lane(round.weights[w], lane, row[column_of(w, width)]);
      round.of_edges[lane] = edge_weights_in(row, width);
    }
    if (!worker.anyone(any_busy || turn > 0)) return;
    if (!any_busy) continue;
    if (!cleared) loop.clear();
    cleared = true;

    const Ints sure = loop.run(round);
    for (int lane = 0; lane < LANES; ++lane) {
      if (!busy[lane]) continue;
      const bool last = iteration[lane] + 1 == iterations || (early_stop && lane_of(sure, lane));
      record(lane, last);
      ++iteration[lane], busy[lane] = !last;
      if (last)
        once([&]() INLINED {
          used[frame[lane]] = iteration[lane], converged[frame[lane]] = lane_of(sure, lane);
        });
    }
  }
}

// `metrics` is [frames, symbols, classes].
template <class Decoder, class... Sizes>
INLINE void receive(Worker& worker, const float* metrics, LOOP_PARAMETERS, Index k, Index n,
                    Index bits, Index codewords, Sizes... sizes) {
  constexpr int USERS = Decoder::USERS;
  const Demapper<USERS> mapper(worker, metrics, ceiling(n, bits), codewords * bits,
                               padding_mask<USERS>(n, bits, codewords));
  receive_through<Decoder>(worker, mapper, LOOP_ARGUMENTS, k, n, bits, codewords, sizes...);
}

// For terminals that are not aligned. It needs feedback, since each demapping moves the chain on.
template <class Decoder, class... Sizes>
INLINE void receive_chained(Worker& worker, CHAINED_PARAMETERS, LOOP_PARAMETERS, Index rows, Index k,
                            Index n, Index bits, Index codewords, Sizes... sizes) {
  const ChainMapper mapper(worker, CHAINED_ARGUMENTS, n, bits, codewords);
  receive_through<Decoder>(worker, mapper, LOOP_ARGUMENTS, k, n, bits, codewords, sizes...);
}
