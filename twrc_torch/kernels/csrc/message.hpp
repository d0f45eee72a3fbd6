// Soft information about one bit of each of USERS terminals, as probabilities up to a factor.
#pragma once
#include "elementary.hpp"

// e^LLR_LIMIT of kernels/limits.py
constexpr float MAX_RATIO = 1.0686474581524463e13f;
constexpr float MAX_OUTPUT_RATIO = 2.9048849665247426e13f;  // e^KERNEL_OUTPUT_LIMIT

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
  static INLINE Message from_llrs(const Vec* llr) { return Message{vexp(llr[0])}.saturated(); }
  INLINE void to_llrs(Vec* llr) const { llr[0] = vlog(ratio); }
  INLINE Message saturated(float limit = MAX_RATIO) const {
    return {clamp(ratio, 1 / limit, limit)};
  }
  INLINE Message operator*(Message other) const { return {ratio * other.ratio}; }
  INLINE Message neutral_where(Ints mask) const { return {mask ? splat(1.f) : ratio}; }
  INLINE Vec xor_ratio() const { return ratio; }
  // Weights whose largest is 1, for products of many messages.
  INLINE void unit_weights(Vec* w) const {
    w[0] = 1.f / vmax(ratio, splat(1.f));
    w[1] = vmin(ratio, splat(1.f));
  }
};

// A pair of bits (b1, b2) has the value 2 b1 + b2. Saturated, its largest weight is 1.
template <>
struct Message<2> {
  static constexpr int VALUES = 4;
  Vec weight[4];

  INLINE Vec operator[](int value) const { return weight[value]; }
  static INLINE Message neutral() { return {{splat(1.f), splat(1.f), splat(1.f), splat(1.f)}}; }
  static INLINE Message from_weights(const Vec* w, float limit = MAX_RATIO) {
    return Message{{w[0] + TINY, w[1] + TINY, w[2] + TINY, w[3] + TINY}}.saturated(limit);
  }
  static INLINE Message from_llrs(const Vec* llr) {
    const Vec top = vmax(vmax(llr[0], llr[1]), vmax(llr[2], Vec{}));
    return Message{{vexp(-top), vexp(llr[0] - top), vexp(llr[1] - top), vexp(llr[2] - top)}}
        .saturated();
  }
  INLINE void to_llrs(Vec* llr) const {
    UNROLL for (int v = 1; v < 4; ++v) llr[v - 1] = vlog(weight[v] / weight[0]);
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
  INLINE void unit_weights(Vec* w) const {
    UNROLL for (int v = 0; v < 4; ++v) w[v] = weight[v];
  }
};

// Reads `count` frames of `length` messages from rows of LLRs, one frame to a lane.
// The LLRs are transposed in place and widened from the end, so no second buffer is needed.
template <int USERS>
void read_messages(const float* llrs, Index length, int count, Message<USERS>* messages) {
  constexpr int WIDTH = Message<USERS>::VALUES - 1;
  Vec* columns = reinterpret_cast<Vec*>(messages);
  rows_to_lanes(llrs, length * WIDTH, count, columns);
  for (Index i = length - 1; i >= 0; --i)
    messages[i] = Message<USERS>::from_llrs(columns + i * WIDTH);
}
