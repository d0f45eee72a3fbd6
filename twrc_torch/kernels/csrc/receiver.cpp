// The whole BICM(-ID) loop, twin of receivers/loop.py. A lane is refilled when its frame stops.
#include "iteration.hpp"

INLINE void write_llrs(Array<Vec> ratios, Index k, int lane, float* out) {
  for (Index bit = 0; bit < k; bit += LANES) {
    const int count = lanes_for(k - bit);
    Vec of_lane = splat(1.f);
    for (int i = 0; i < count; ++i) set_lane(of_lane, i, lane_of(ratios[bit + i], lane));
    store(out + bit, vlog(of_lane), count);
  }
}

// `metrics` is [frames, symbols, classes], and `all_weights` is [iterations, WEIGHTS] or null. Of
// `llrs` [frames, k], `history` [frames, iterations, k] and `decisions` [frames, iterations,
// words], those that are not wanted are null. A frame that stops repeats its last output.
template <int USERS, bool MAX_LOG>
INLINE void receive(Worker& worker, const float* metrics, const float* all_weights,
                    const Slots* steps, const uint16_t* slot_of_sent_bit, const Census* census,
                    float* llrs, float* history, uint32_t* decisions, int64_t* used,
                    bool* converged, Index iterations, Index feedback, Index early_stop,
                    double sure_ratio, Index k, Index n, Index bits) {
  const Frame shape{steps, slot_of_sent_bit, census, k, n, bits};
  Iteration<USERS, MAX_LOG> loop(worker, shape, feedback, all_weights);
  if (worker.only_measures()) return;

  Index frame[LANES] = {}, iteration[LANES] = {};
  bool busy[LANES] = {}, cleared = false, exhausted = false;
  Weights weights;
  UNROLL for (int w = 0; w < WEIGHTS; ++w) weights[w] = splat(1.f);

  const auto record = [&](int lane, bool last) INLINED {
    const Index first_row = frame[lane] * iterations + iteration[lane];
    const Index rows = last ? iterations - iteration[lane] : 1, words = shape.words();
    if (decisions)
      for (Index word = 0; word < words; ++word) {
        const uint32_t signs = lane_of(loop.signs[word], lane);
        for (Index row = 0; row < rows; ++row) decisions[(first_row + row) * words + word] = signs;
      }
    if (history) {
      float* const out = history + first_row * k;
      write_llrs(loop.posterior, k, lane, out);
      for (Index row = 1; row < rows; ++row) memcpy(out + row * k, out, k * sizeof(float));
    }
    if (llrs && last) write_llrs(loop.posterior, k, lane, llrs + frame[lane] * k);
  };

  while (true) {
    Ints fresh = {};
    bool any_fresh = false, any_busy = false;
    for (int lane = 0; lane < LANES; ++lane) {
      if (!busy[lane] && !exhausted) {
        exhausted = !worker.take(frame[lane]);
        if (exhausted) continue;
        loop.load(lane, metrics + frame[lane] * (shape.symbols() << (USERS * bits)));
        iteration[lane] = 0;
        set_lane(fresh, lane, -1);
        busy[lane] = any_fresh = true;
      }
      any_busy |= busy[lane];
      if (!all_weights || !busy[lane]) continue;
      UNROLL for (int w = 0; w < WEIGHTS; ++w)
        set_lane(weights[w], lane, all_weights[iteration[lane] * WEIGHTS + w]);
    }
    if (!worker.anyone(any_busy)) return;
    if (!any_busy) continue;
    if (!cleared) loop.clear();
    cleared = true;

    const Ints sure = loop.run(fresh, any_fresh, weights, float(sure_ratio), llrs || history);
    for (int lane = 0; lane < LANES; ++lane) {
      if (!busy[lane]) continue;
      const bool last = iteration[lane] + 1 == iterations || (early_stop && lane_of(sure, lane));
      record(lane, last);
      used[frame[lane]] = ++iteration[lane];
      converged[frame[lane]] = lane_of(sure, lane);
      busy[lane] = !last;
    }
  }
}

KERNEL(receive_bits_log_map, receive<1, false>)
KERNEL(receive_bits_max_log, receive<1, true>)
KERNEL(receive_pairs_log_map, receive<2, false>)
KERNEL(receive_pairs_max_log, receive<2, true>)
