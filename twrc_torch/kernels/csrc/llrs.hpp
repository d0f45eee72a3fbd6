// A message in the log domain, as in algorithms/messages.py, and the gradients of its steps.
#pragma once
#include "elementary.hpp"

constexpr float LLR_LIMIT = 30.f, CERTAIN = 1e6f;  // as in algorithms/limits.py

template <int USERS>
struct Llrs {
  static constexpr int VALUES = 1 << USERS, WIDTH = VALUES - 1;
  using LogWeights = Local<Vec, VALUES>;
  Vec of[WIDTH];  // log P(v) / P(0) for each nonzero value v

  template <class Entry>
  static INLINE Llrs made_of(Entry entry) {
    Llrs out;
    UNROLL for (int v = 0; v < WIDTH; ++v) out.of[v] = entry(v);
    return out;
  }
  INLINE Llrs operator+(const Llrs& other) const {
    return made_of([&](int v) INLINED { return of[v] + other.of[v]; });
  }
  INLINE Llrs operator-(const Llrs& other) const {
    return made_of([&](int v) INLINED { return of[v] - other.of[v]; });
  }
  INLINE Llrs operator*(Vec scale) const {
    return made_of([&](int v) INLINED { return of[v] * scale; });
  }
  INLINE void operator+=(const Llrs& other) { *this = *this + other; }
  INLINE Llrs zero_where(Ints mask) const {
    return made_of([&](int v) INLINED { return mask ? Vec{} : of[v]; });
  }
  INLINE Llrs rounded_product(Vec scale) const {
    return made_of([&](int v) INLINED { return ::rounded_product(of[v], scale); });
  }
  INLINE Vec size() const {
    Vec sum = {};
    UNROLL for (int v = 0; v < WIDTH; ++v) sum += vabs(of[v]);
    return sum;
  }
  INLINE Vec dot(const Llrs& other) const {
    Vec sum = {};
    UNROLL for (int v = 0; v < WIDTH; ++v) sum += of[v] * other.of[v];
    return sum;
  }

  static INLINE LogWeights below_best(LogWeights weights) {
    Vec top = weights[0];
    UNROLL for (int v = 1; v < VALUES; ++v) top = vmax(top, weights[v]);
    UNROLL for (int v = 0; v < VALUES; ++v) weights[v] -= top;
    return weights;
  }

  INLINE LogWeights log_weights() const {
    LogWeights weights = {};
    UNROLL for (int v = 0; v < WIDTH; ++v) weights[v + 1] = clamp(of[v], -CERTAIN, CERTAIN);
    return below_best(weights);
  }
  INLINE Llrs through_log_weights(const LogWeights& gradient) const {
    return made_of([&](int v) INLINED { return vabs(of[v]) <= CERTAIN ? gradient[v + 1] : Vec{}; });
  }

  // No value is left less likely than the best, whose weight must be 0, by more than `limit`.
  static INLINE Llrs from_log_weights(const LogWeights& weights, float limit) {
    const Vec floor = splat(-limit), zero = vmax(weights[0], floor);
    return made_of([&](int v) INLINED { return vmax(weights[v + 1], floor) - zero; });
  }

  // A value that was held at the limit follows the best one, which gets its gradient.
  static INLINE LogWeights to_log_weights(const Llrs& gradient, const LogWeights& weights,
                                          float limit) {
    LogWeights out = {};
    UNROLL for (int v = 1; v < VALUES; ++v) out[0] -= out[v] = gradient.of[v - 1];
    Vec held = {}, ties = {};
    UNROLL for (int v = 0; v < VALUES; ++v) {
      held += weights[v] < -limit ? out[v] : Vec{};
      ties += weights[v] == 0.f ? splat(1.f) : Vec{};
    }
    const Vec share = USERS == 1 ? held : held / ties;
    UNROLL for (int v = 0; v < VALUES; ++v)
      out[v] = weights[v] < -limit ? Vec{} : weights[v] == 0.f ? out[v] + share : out[v];
    return out;
  }

  INLINE Llrs saturated(float limit = LLR_LIMIT) const {
    if constexpr (USERS == 1) return {{clamp_size(of[0], limit)}};
    else return from_log_weights(log_weights(), limit);
  }
  INLINE Llrs through_saturation(const Llrs& gradient, float limit = LLR_LIMIT) const {
    if constexpr (USERS == 1) return {{vabs(of[0]) <= limit ? gradient.of[0] : Vec{}}};
    else return through_log_weights(to_log_weights(gradient, log_weights(), limit));
  }

  // The LLR of the bit, or of the XOR of the pair.
  INLINE Vec xor_llr() const {
    if constexpr (USERS == 1) return of[0];
    else return log_add_exp(of[0], of[1]) - log_add_exp(Vec{}, of[2]);
  }
  INLINE Llrs through_xor(Vec gradient) const {
    const auto share = [&](Vec lead) INLINED { return gradient / (1.f + vexp(-lead)); };
    if constexpr (USERS == 1) return {{gradient}};
    else return {{share(of[0] - of[1]), share(of[1] - of[0]), -share(of[2])}};
  }
};
