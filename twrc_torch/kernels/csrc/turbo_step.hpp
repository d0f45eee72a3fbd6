// One turbo iteration on LLRs in transmitted order, twin of receivers/decoding.py. It keeps what
// its gradient needs.
#pragma once
#include "layout.hpp"
#include "recursions.hpp"

template <int USERS, bool MAX_LOG>
struct TurboStep {
  using Log = Llrs<USERS>;
  using Inputs = typename Trellis<USERS, MAX_LOG>::Inputs;
  const int64_t *const positions, *const permutation;
  const float* const weights;  // [WEIGHTS], or null
  const Index k, n, length, steps;
  const Recursions<USERS, MAX_LOG> recursions;
  const Array<Log> demapped;             // [n]
  const Array<Log> before, after;        // both decoders' extrinsics [2, k]
  const Array<Log> channel, extrinsic;   // [length]
  const Array<Inputs> inputs;            // of both decoders, [2, steps]
  const Array<Log> systematic, parity;   // their outputs, not yet saturated
  const Array<Vec> llrs;                 // [k]

  INLINE TurboStep(Worker& worker, const int64_t* positions, const int64_t* permutation,
                   const float* weights, Index k, Index n)
      : positions(positions), permutation(permutation), weights(weights), k(k), n(n),
        length(codeword_length(k)), steps(k + TAIL), recursions(worker, steps),
        demapped(worker.array<Log>(n)), before(worker.array<Log>(2 * k)),
        after(worker.array<Log>(2 * k)), channel(worker.array<Log>(length)),
        extrinsic(worker.array<Log>(length)), inputs(worker.array<Inputs>(2 * steps)),
        systematic(worker.array<Log>(2 * steps)), parity(worker.array<Log>(2 * steps)),
        llrs(worker.array<Vec>(k)) {}

  INLINE Vec weight(int which) const {
    return splat(weights ? weights[which] : which == DAMPING ? 0.f : 1.f);
  }
  INLINE Index position(Index i) const { return within(positions[i], length); }

  // A decoder's systematic input, not yet saturated.
  INLINE Log informed(int half, const Place& place) const {
    Log sum = channel[place.systematic].saturated();
    if (place.bit < k) sum += half ? after[place.bit] : before[k + place.bit];
    return sum;
  }
  INLINE Log posterior(Index bit) const {
    return informed(1, place_of(0, bit, k, permutation)).saturated() + after[k + bit];
  }
  // A repeated bit also learns from its other copies; for the rest the bracket is zero.
  INLINE Log unweighted_feedback(Index i) const {
    return extrinsic[position(i)] + (channel[position(i)] - demapped[i] * weight(DEMAPPER));
  }

  // Tensors that are null count as zero.
  static INLINE void read(const float* rows, Index size, Index first, int count, Array<Log> out) {
    if (rows) rows_to_lanes(rows + first * size * Log::WIDTH, size, count, out);
    else fill(out, size, Log{});
  }
  static INLINE void write(Array<Log> items, Index size, Index first, int count, float* rows) {
    lanes_to_rows(items, size, count, rows + first * size * Log::WIDTH);
  }

  INLINE void run(const float* all_demapped, const float* state, Index first, int count) const {
    read(all_demapped, n, first, count, demapped);
    read(state, 2 * k, first, count, before);
    fill(channel, length, Log{});
    for (Index i = 0; i < n; ++i) channel[position(i)] += demapped[i] * weight(DEMAPPER);
    UNROLL_BY(1) for (int half = 0; half < 2; ++half) decode(half);
    for (Index bit = 0; bit < k; ++bit)
      extrinsic[3 * bit] = (after[bit] + after[k + bit]).saturated();
  }

 private:
  INLINE void decode(int half) const {
    const Index start = half * steps;
    for (Index t = 0; t < steps; ++t) {
      const Place place = place_of(half, t, k, permutation);
      inputs[start + t] = {message_of(informed(half, place)), message_of(channel[place.parity])};
    }
    recursions.decode_llrs(inputs + start, systematic + start, parity + start);
    const Vec scale = weight(FIRST_EXTRINSIC + half), damping = weight(DAMPING);
    for (Index t = 0; t < steps; ++t) {
      const Place place = place_of(half, t, k, permutation);
      const Log latest = systematic[start + t].saturated(), scaled = latest * scale;
      const Index at = half * k + place.bit;
      extrinsic[place.parity] = parity[start + t].saturated();
      if (t < k) after[at] = scaled + (before[at] - scaled) * damping;
      else extrinsic[place.systematic] = latest;
    }
  }
};
