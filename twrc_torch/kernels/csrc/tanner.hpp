// Flooding sum-product on a Tanner graph, one frame to a lane; twin of coding/sum_product.py.
#pragma once
#include "message.hpp"
#include "worker.hpp"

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
  INLINE Index size(Index k) const { return 2 * edges + checks + length + 2 + k; }
};

// The weights of an even and of an odd number of ones among some bits.
struct Parity {
  Vec even, odd;

  INLINE Parity operator*(const Parity& other) const {
    return {even * other.even + odd * other.odd, even * other.odd + odd * other.even};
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

class SumProduct {
  using Msg = Message<1>;
  static constexpr int UNROLLED = LANES == 1 ? 8 : 12;         // the widest check in registers
  static constexpr float UNDECIDED = 1e-4f;                    // as in algorithms/limits.py
  static constexpr float MAX_SUM = 2.0916594960129961e24f;     // e^SUM_LIMIT
  static constexpr float MAX_BELIEF = 1.1420073898156842e26f;  // e^(2 LLR_LIMIT)
  const Array<Parity> scratch;

  // Each bit hears the parity of the others, from products that run in from both ends.
  template <int FIXED>
  INLINE void update_check(Graph::Span span, Ints fresh) const {
    const int degree = FIXED ? FIXED : int(span.count);
    auto heard = local_or<Parity, FIXED>(scratch);
    auto before = local_or<Parity, FIXED>(scratch + graph.widest);
    const Array<Vec> own = messages + span.first;
    const auto in_range = [](Parity product, int i) INLINED {
      return !FIXED && i % 16 == 0 ? product.scaled() : product;
    };
    each<FIXED != 0>(degree, [&](int i) INLINED {
      const Vec last = own[i];
      heard[i] = Parity{fresh ? splat(1.f) : last, sums[graph.bit_of(span.first + i)]}.scaled();
    });
    Parity running = heard[0];
    each<FIXED != 0>(degree - 2, [&](int i) INLINED {
      before[i + 1] = running;
      running = in_range(running * heard[i + 1], i);
    });
    own[degree - 1] = running.ratio();
    running = heard[degree - 1];
    each<FIXED != 0>(degree - 2, [&](int from_last) INLINED {
      const int i = degree - 2 - from_last;
      own[i] = (before[i] * running).ratio();
      running = in_range(running * heard[i], i);
    });
    own[0] = running.ratio();
  }

  template <int DEGREE = 2>
  INLINE void update_any_check(Graph::Span span, Ints fresh) const {
    if constexpr (DEGREE > UNROLLED) {
      if (span.count > UNROLLED) update_check<0>(span, fresh);
      else if (span.count == 1) messages[span.first] = splat(1 / MAX_RATIO);
    } else {
      if (span.count == DEGREE) update_check<DEGREE>(span, fresh);
      else update_any_check<DEGREE + 1>(span, fresh);
    }
  }

  // Three messages could overflow, so the exponent of a longer product is kept apart.
  INLINE Vec product_at(Graph::Span span) const {
    const auto message = [&](Index i) INLINED { return messages[graph.edge_at(span.first + i)]; };
    if (span.count == 2) return clamp(message(0) * message(1), 1 / MAX_SUM, MAX_SUM);
    Vec product = span.count % 2 ? message(span.count - 1) : splat(1.f);
    Ints exponent = {};
    const auto move_exponent = [&]() INLINED {
      exponent += Ints(as_words(product) >> 23) - 127;
      product = as_floats((as_words(product) & 0x7fffffu) | 0x3f800000u);
    };
    UNROLL_BY(1) for (Index i = 1; i < span.count; i += 2) {
      move_exponent();
      product *= message(i - 1) * message(i);
    }
    move_exponent();
    exponent = exponent > 100 ? Ints{} + 100 : exponent < -100 ? Ints{} - 100 : exponent;
    return clamp(as_floats(as_words(product) + (Words(exponent) << 23)), 1 / MAX_SUM, MAX_SUM);
  }

  INLINE SumProduct(const Graph& graph, Array<Parity> scratch, Array<Vec> messages, Array<Vec> sums)
      : scratch(scratch), graph(graph), messages(messages), sums(sums) {}

 public:
  const Graph graph;
  const Array<Vec> messages;  // from the checks, as P(1) / P(0)
  const Array<Vec> sums;      // between iterations, the product of those that reach each bit

  INLINE SumProduct(Worker& worker, const Graph& graph, Index codewords)
      : scratch(worker.array<Parity>(2 * graph.widest)), graph(graph),
        messages(worker.array<Vec>(codewords * graph.edges)),
        sums(worker.array<Vec>(codewords * graph.length)) {}

  INLINE SumProduct of(Index codeword, Index k) const {
    Graph own = graph;
    own.packed += codeword * graph.size(k);
    return {own, scratch, messages + codeword * graph.edges, sums + codeword * graph.length};
  }

  INLINE void clear() const {
    fill(messages, graph.edges, splat(1.f));
    fill(sums, graph.length, splat(1.f));
  }

  // The `fresh` lanes start from nothing. Calls emit(bit, extrinsic) for every bit.
  template <class Emit>
  HOT_LOOP void iterate(Array<Msg> channel, Ints fresh, Emit emit) const {
    const SumProduct self = *this;  // a copy, which no store can alias
    read_ahead<READ_AHEAD>(
        self.graph.length,
        [&](Index bit) INLINED { return channel[bit].ratio * (fresh ? splat(1.f) : self.sums[bit]); },
        [&](Index bit, Vec belief) INLINED { self.sums[bit] = belief; });
    for (Index check = 0; check < self.graph.checks; ++check)
      self.update_any_check(self.graph.of_check(check), fresh);
    self.sum_messages(emit);
  }

  template <class Emit>
  INLINE void sum_messages(Emit emit) const {
    read_ahead<READ_AHEAD>(
        graph.length, [&](Index bit) INLINED { return product_at(graph.of_bit(bit)); },
        [&](Index bit, Vec product) INLINED { emit(bit, Msg{sums[bit] = product}.saturated()); });
  }

  INLINE Vec posterior(Array<Msg> channel, Index bit) const {
    return clamp(channel[bit].ratio * sums[bit], 1 / MAX_BELIEF, MAX_BELIEF);
  }

  // The lanes whose decisions satisfy every check. A bit with no lean either way satisfies none.
  HOT_LOOP Ints satisfied(Array<Msg> channel) const {
    Ints failed = {};
    for (Index check = 0; check < graph.checks; ++check) {
      const Graph::Span span = graph.of_check(check);
      Ints odd = {};
      for (Index edge = span.first; edge < span.first + span.count; ++edge) {
        const Index bit = graph.bit_of(edge);
        const Vec belief = channel[bit].ratio * sums[bit];
        odd ^= belief > 1.f;
        failed |= vabs(belief - 1.f) < UNDECIDED;
      }
      failed |= odd;
      if (check % 16 == 0 && all_lanes(failed)) break;
    }
    return failed == 0;
  }
};
