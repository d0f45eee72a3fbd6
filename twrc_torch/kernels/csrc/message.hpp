// Soft information about one bit of each of USERS terminals, as probabilities up to a factor.
#pragma once
#include "llrs.hpp"

constexpr float MAX_RATIO = 1.0686474581524463e13f;         // e^LLR_LIMIT
// BCJR reports a saturated output as a little more, so that rounding cannot bring it back inside the
// limit, where it would have a gradient.
constexpr float MAX_OUTPUT_RATIO = 2.9048849665247426e13f;  // e^31

// A log and then an exp make too long a chain for a processor to overlap with the next one.
constexpr int POWERS_AT_ONCE = 8;

// Its logs are to base 2, and its limits in nats.
template <int USERS>
struct Message;

// One bit needs a single number, P(1) / P(0); the compiler drops the products with P(0) = 1.
template <>
struct Message<1> {
  static constexpr int VALUES = 2;
  Vec ratio;

  INLINE Vec operator[](int value) const { return value ? ratio : splat(1.f); }
  static INLINE Message neutral() { return {splat(1.f)}; }
  static INLINE Message from_weights(const Vec* w, float limit = MAX_RATIO) {
    return Message{(w[1] + TINY) / (w[0] + TINY)}.saturated(limit);
  }
  static INLINE Message from_logs(const Llrs<1>& logs, float limit = LLR_LIMIT) {
    return {vexp2(clamp_size(logs.of[0], limit / LN_2))};
  }
  INLINE Llrs<1> logs() const { return {{vlog2(ratio)}}; }
  INLINE Message saturated(float limit = MAX_RATIO) const {
    return {clamp(ratio, 1 / limit, limit)};
  }
  INLINE Message operator*(Message other) const { return {ratio * other.ratio}; }
  INLINE Message neutral_where(Ints mask) const { return {mask ? splat(1.f) : ratio}; }
  INLINE Vec xor_ratio() const { return ratio; }
  // Weights whose largest is 1, for products of many messages.
  INLINE Local<Vec, 2> unit_weights() const {
    return {{1.f / vmax(ratio, splat(1.f)), vmin(ratio, splat(1.f))}};
  }
};

// A pair of bits (b1, b2) has the value 2 b1 + b2. Saturated, its largest weight is 1.
template <>
struct alignas(WIDE_LOAD) Message<2> {
  static constexpr int VALUES = 4;
  Vec weight[4];

  INLINE Vec operator[](int value) const { return weight[value]; }
  static INLINE Message neutral() { return {{splat(1.f), splat(1.f), splat(1.f), splat(1.f)}}; }
  static INLINE Message from_weights(const Vec* w, float limit = MAX_RATIO) {
    return Message{{w[0] + TINY, w[1] + TINY, w[2] + TINY, w[3] + TINY}}.saturated(limit);
  }
  static INLINE Message from_logs(const Llrs<2>& logs, float limit = LLR_LIMIT) {
    const Llrs<2>::LogWeights weights = logs.log_weights();
    Message out;
    UNROLL for (int v = 0; v < 4; ++v) out.weight[v] = vexp2(vmax(weights[v], splat(-limit / LN_2)));
    return out;
  }
  INLINE Llrs<2> logs() const {
    const Vec scale = 1.f / weight[0];
    return Llrs<2>::made_of([&](int v) INLINED { return vlog2(weight[v + 1] * scale); });
  }
  INLINE Message saturated(float limit = MAX_RATIO) const {
    const Vec scale = 1.f / vmax(vmax(weight[0], weight[1]), vmax(weight[2], weight[3]));
    Message out;
    UNROLL for (int v = 0; v < 4; ++v) out.weight[v] = vmax(weight[v] * scale, splat(1 / limit));
    return out;
  }
  INLINE Message operator*(const Message& other) const {
    Message out;
    UNROLL for (int v = 0; v < 4; ++v) out.weight[v] = weight[v] * other.weight[v];
    return out;
  }
  INLINE Message neutral_where(Ints mask) const {
    Message out;
    UNROLL for (int v = 0; v < 4; ++v) out.weight[v] = mask ? splat(1.f) : weight[v];
    return out;
  }
  INLINE Vec xor_ratio() const { return (weight[1] + weight[2]) / (weight[0] + weight[3]); }
  INLINE Local<Vec, 4> unit_weights() const {
    return {{weight[0], weight[1], weight[2], weight[3]}};
  }
};

template <int USERS>
INLINE Message<USERS> message_of(const Llrs<USERS>& llrs) {
  return Message<USERS>::from_logs(llrs * splat(1 / LN_2));
}

template <int USERS>
INLINE Llrs<USERS> llrs_of(const Message<USERS>& message) {
  return message.logs() * splat(LN_2);
}
