// An LDPC code's Tanner graph, and the parities of its checks.
#pragma once
#include "message.hpp"
#include "sharing.hpp"

constexpr float SUM_LIMIT = 56.f, UNDECIDED = 1e-4f;  // as in algorithms/limits.py

// A view of the tensor that coding/sum_product.py packs. Its entries are never trusted.
struct Graph {
  const int32_t* packed;
  Index length, checks, edges, widest;

  struct Span {
    Index first, count;
  };
  INLINE Span span(Index at, Index most) const {
    const Index first = within(packed[at], edges + 1);  // the last bits may have no edges
    return {first, within(packed[at + 1] - first, lesser(most, edges - first) + 1)};
  }
  INLINE Span of_check(Index check) const { return span(2 * edges + check, widest); }
  INLINE Span of_bit(Index bit) const { return span(2 * edges + checks + 1 + bit, edges); }
  INLINE Index bit_of(Index edge) const { return within(packed[edge], length); }
  INLINE Index edge_at(Index place) const { return within(packed[edges + place], edges); }
  INLINE Index message_bit(Index i) const {
    return within(packed[2 * edges + checks + length + 2 + i], length);
  }
  // The graphs of several codewords lie one after another.
  INLINE Graph of(Index codeword, Index k) const {
    return {packed + codeword * (2 * edges + checks + length + 2 + k), length, checks, edges, widest};
  }
};

// The weights of an even and of an odd number of ones among some bits.
struct Parity {
  Vec even, odd;

  INLINE Parity operator*(const Parity& other) const {
    return {even * other.even + odd * other.odd, even * other.odd + odd * other.even};
  }
  INLINE Parity operator+(const Parity& other) const {
    return {even + other.even, odd + other.odd};
  }
  // By a power of two, which leaves the larger weight in [1, 2).
  INLINE Parity scaled() const {
    const Vec scale = as_floats(0x7f000000u - (as_words(vmax(even, odd)) & 0x7f800000u));
    return {even * scale, odd * scale};
  }
  INLINE Vec ratio() const { return clamp(odd / even, 1 / MAX_RATIO, MAX_RATIO); }
};

INLINE bool all_lanes(Ints mask) {
  bool all = true;
  UNROLL for (int lane = 0; lane < LANES; ++lane) all &= lane_of(mask, lane) != 0;
  return all;
}

// The lanes whose decisions satisfy every check. ratio_of(bit) is its P(1) / P(0); a bit with no
// lean either way satisfies no check.
template <class RatioOf>
HOT_LOOP Ints satisfied(const Graph graph, RatioOf ratio_of) {
  Ints failed = {};
  for (Index check = rank(); check < graph.checks; check += TEAM) {
    const Graph::Span span = graph.of_check(check);
    Ints odd = {};
    for (Index edge = span.first; edge < span.first + span.count; ++edge) {
      const Vec belief = ratio_of(graph.bit_of(edge));
      odd ^= belief > 1.f;
      failed |= vabs(belief - 1.f) < UNDECIDED;
    }
    failed |= odd;
    if (check % 16 == 0 && all_lanes(failed)) break;
  }
  return across_team(failed, [](Ints a, Ints b) INLINED { return a | b; }) == 0;
}
