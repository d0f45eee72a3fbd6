// Flooding sum-product on a Tanner graph, one frame to a lane; twin of algorithms/sum_product.py.
#pragma once
#include "graph.hpp"

class SumProduct {
  using Msg = Message<1>;
  static constexpr int UNROLLED = LANES == 1 ? 8 : 12;         // the widest check in registers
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
      : scratch(own_array<Parity>(worker, 2 * graph.widest)), graph(graph),
        messages(worker.array<Vec>(codewords * graph.edges)),
        sums(worker.array<Vec>(codewords * graph.length)) {}

  INLINE SumProduct of(Index codeword, Index k) const {
    return {graph.of(codeword, k), scratch, messages + codeword * graph.edges,
            sums + codeword * graph.length};
  }

  INLINE void clear() const {
    fill(messages, graph.edges, splat(1.f));
    fill(sums, graph.length, splat(1.f));
  }

  // The `fresh` lanes start from nothing. Calls emit(bit, extrinsic) for every bit.
  template <class Emit>
  HOT_LOOP void iterate(Array<Msg> channel, Ints fresh, Emit emit) const {
    const SumProduct self = *this;  // a copy, which no store can alias
    phase<READ_AHEAD>(
        self.graph.length,
        [&](Index bit) INLINED { return channel[bit].ratio * (fresh ? splat(1.f) : self.sums[bit]); },
        [&](Index bit, Vec belief) INLINED { self.sums[bit] = belief; });
    phase(self.graph.checks, [&](Index check) INLINED {
      self.update_any_check(self.graph.of_check(check), fresh);
    });
    self.sum_messages(emit);
  }

  template <class Emit>
  INLINE void sum_messages(Emit emit) const {
    phase<READ_AHEAD>(
        graph.length, [&](Index bit) INLINED { return product_at(graph.of_bit(bit)); },
        [&](Index bit, Vec product) INLINED { emit(bit, Msg{sums[bit] = product}.saturated()); });
  }

  INLINE Vec posterior(Array<Msg> channel, Index bit) const {
    return clamp(channel[bit].ratio * sums[bit], 1 / MAX_BELIEF, MAX_BELIEF);
  }

  INLINE Ints satisfied(Array<Msg> channel) const {
    return ::satisfied(graph, [=, sums = sums](Index bit) INLINED {
      return channel[bit].ratio * sums[bit];
    });
  }
};
