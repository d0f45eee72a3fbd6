// Weighted belief propagation as a Code of step.hpp; the twin of algorithms/sum_product.py.
//
// A state holds the checks' messages [edges], and then their sum at each bit [length].
#pragma once
#include "check_rules.hpp"
#include "step.hpp"

template <class Rule>
struct LdpcCode {
  static constexpr int USERS = 1;
  using Log = Llrs<1>;
  using Logs = Array<Log>;
  const Graph graphs;
  const Index k, length, state_size, notes_size = 0;
  const Rule rule;
  const Array<Vec> beliefs;  // of each bit, before an iteration

  INLINE LdpcCode(Worker& worker, Index k, const void* packed, Index length, Index checks,
                  Index edges, Index widest)
      : graphs{static_cast<const int32_t*>(packed), length, checks, edges, widest}, k(k),
        length(length), state_size(edges + length), rule(worker, widest),
        beliefs(worker.array<Vec>(length)) {}

  INLINE Graph graph_of(const Turn<1>& turn) const { return graphs.of(turn.codeword, k); }

  static INLINE Vec belief(Log channel, Log sum) {
    return (channel.saturated() + sum.saturated(SUM_LIMIT)).of[0];
  }

  // Calls use(bit, the sum of the values on its edges).
  template <class Use>
  static INLINE void sum_at_bits(const Graph graph, Logs on_edges, Use use) {
    phase(graph.length, [=](Index bit) INLINED {
      const Graph::Span span = graph.of_bit(bit);
      Log sum = {};
      UNROLL_BY(1) for (Index i = 0; i < span.count; ++i)
        sum += on_edges[graph.edge_at(span.first + i)];
      use(bit, sum);
    });
  }

  // Calls body(its first edge, its degree, heard) on each check. heard(i) is not yet weighted.
  template <class Body>
  INLINE void each_check(const Turn<1>& turn, Logs channel, Body body) const {
    const Graph graph = graph_of(turn);
    const Array<Vec> beliefs = this->beliefs;
    const Logs before = turn.before;
    phase(length, [=](Index bit) INLINED {
      beliefs[bit] = belief(channel[bit], before[graph.edges + bit]);
    });
    phase(graph.checks, [=](Index check) INLINED {
      const Graph::Span span = graph.of_check(check);
      body(span.first, int(span.count), [=](int i) INLINED {
        return beliefs[graph.bit_of(span.first + i)] - before[span.first + i].of[0];
      });
    });
  }

  // weight_of(edge) scales that edge's message. The states before and after may be the same.
  template <class WeightOf>
  HOT_LOOP void propagate(const Turn<1> turn, Logs channel, Logs extrinsic,
                          WeightOf weight_of) const {
    const Rule rule = this->rule;
    const Vec damping = turn.weights[DAMPING], renewal = turn.weights[TO_BITS] * (1.f - damping);
    each_check(turn, channel, [=](Index first, int degree, auto heard) INLINED {
      rule.tell(
          degree, [=](int i) INLINED { return heard(i) * turn.weights[TO_CHECKS]; },
          [=](int i, Vec message) INLINED {
            const Log renewed = Log{{message}}.saturated() * (renewal * weight_of(first + i));
            turn.after[first + i] = renewed + turn.before[first + i] * damping;
          });
    });
    const Logs sums = turn.after + graphs.edges;
    sum_at_bits(graph_of(turn), turn.after, [=](Index bit, Log sum) INLINED {
      sums[bit] = sum, extrinsic[bit] = sum.saturated();
    });
  }

  static INLINE auto edge_weights(const Turn<1>& turn) {
    return [own = turn.of_edges](Index edge) INLINED { return splat(own ? own[edge] : 1.f); };
  }

  INLINE void run(const Turn<1>& turn, Logs channel, Logs extrinsic) const {
    propagate(turn, channel, extrinsic, edge_weights(turn));
  }

  INLINE Vec belief_after(const Turn<1>& turn, Logs channel, Index bit) const {
    return belief(channel[bit], turn.after[graphs.edges + bit]);
  }

  // The lanes whose decisions satisfy every check. Leaves each bit's P(1) / P(0) in `beliefs`.
  INLINE Ints satisfied(const Turn<1>& turn, Logs channel) const {
    phase(length, [&](Index bit) INLINED {
      const Log posterior = {{belief_after(turn, channel, bit) * (1 / LN_2)}};
      beliefs[bit] = Message<1>::from_logs(posterior, 2 * LLR_LIMIT).ratio;
    });
    return ::satisfied(graph_of(turn), [of = beliefs](Index bit) INLINED { return of[bit]; });
  }

  class Gradient;
};

template <class Rule>
class LdpcCode<Rule>::Gradient {
  const LdpcCode code;
  const Logs of_heard;  // [edges]

 public:
  INLINE Gradient(Worker& worker, const LdpcCode& code)
      : code(code), of_heard(worker.array<Log>(code.graphs.edges)) {}

  // From the gradients of the state after an iteration, to those of the state before it. That of
  // the saturated channel is added to `wanted.channel`.
  HOT_LOOP void through_checks(const Turn<1> turn, Logs channel, Wanted<1>& all_wanted) const {
    const Wanted<1> wanted = all_wanted;
    const Graph graph = code.graph_of(turn);
    const Rule rule = code.rule;
    const Logs of_sums = wanted.state + graph.edges, of_heard = this->of_heard;
    const auto weight_of = edge_weights(turn);
    const Vec damping = turn.weights[DAMPING], to_bits = turn.weights[TO_BITS];
    const Vec to_checks = turn.weights[TO_CHECKS], renewal = to_bits * (1.f - damping);
    Vec of_renewal = {}, of_kept = {}, of_to_checks = {};
    code.each_check(turn, channel, [&](Index first, int degree, auto heard) INLINED {
      rule.differentiate(
          degree, [&](int i) INLINED { return heard(i) * to_checks; },
          [&](int i, Vec message) INLINED {
            const Index edge = first + i;
            const Log gradient = wanted.state[edge] + of_sums[graph.bit_of(edge)], told = {{message}};
            const Vec of_scale = gradient.dot(told.saturated());
            if (wanted.edges) wanted.edges[edge] += sum_of_lanes(of_scale * renewal);
            of_renewal += of_scale * weight_of(edge);
            of_kept += gradient.dot(turn.before[edge]);
            wanted.state[edge] = gradient * damping;
            return told.through_saturation(gradient * (renewal * weight_of(edge))).of[0];
          },
          [&](int i, Vec gradient) INLINED {
            of_to_checks += gradient * heard(i);
            of_heard[first + i] = {{gradient * to_checks}};
            wanted.state[first + i].of[0] -= gradient * to_checks;
          });
    });
    of_renewal = team_sum(of_renewal);
    all_wanted.weights[TO_BITS] = of_renewal * (1.f - damping);
    all_wanted.weights[TO_CHECKS] = team_sum(of_to_checks);
    all_wanted.weights[DAMPING] = team_sum(of_kept) - of_renewal * to_bits;
    sum_at_bits(graph, of_heard, [=](Index bit, Log sum) INLINED {
      of_sums[bit] = turn.before[graph.edges + bit].through_saturation(sum, SUM_LIMIT);
      wanted.channel[bit] = channel[bit].through_saturation(wanted.channel[bit] + sum);
    });
  }

  INLINE void run(const Turn<1>& turn, Logs channel, Wanted<1>& wanted) const {
    const Graph graph = code.graph_of(turn);
    const Logs sums = turn.after + graph.edges, of_sums = wanted.state + graph.edges;
    phase(graph.length, [&](Index bit) INLINED {
      of_sums[bit] += sums[bit].through_saturation(wanted.extrinsic[bit]);
      wanted.channel[bit] = {};
    });
    phase(code.k, [&](Index i) INLINED {
      const Index bit = graph.message_bit(i);
      const Log posterior = {{code.belief_after(turn, channel, bit)}};
      const Log gradient = posterior.through_saturation({{wanted.llrs[i]}}, 2 * LLR_LIMIT);
      of_sums[bit] += sums[bit].through_saturation(gradient, SUM_LIMIT);
      wanted.channel[bit] = gradient;
    });
    through_checks(turn, channel, wanted);
  }
};
