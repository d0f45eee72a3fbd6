// The SOMAP on log values, one symbol to a lane, and its gradient.
#include "llrs.hpp"
#include "worker.hpp"

constexpr Index RUN = 64;

template <int USERS>
class Symbols {
  using Log = Llrs<USERS>;
  using LogWeights = typename Log::LogWeights;
  const Array<Vec> weights;  // of the priors, [bits, VALUES]

 public:
  static constexpr int VALUES = Log::VALUES;
  const int bits, classes, members;
  const Array<Vec> metrics, terms;
  const Array<Log> priors;

  INLINE Symbols(Worker& worker, int bits)
      : weights(worker.array<Vec>(bits * VALUES)), bits(bits), classes(1 << USERS * bits),
        members(classes / VALUES), metrics(worker.array<Vec>(classes)),
        terms(worker.array<Vec>(classes)), priors(worker.array<Log>(bits)) {}

  INLINE int digit(int c, int bit) const { return c >> USERS * (bits - 1 - bit) & (VALUES - 1); }

  // The i-th class in which `bit` has `value`.
  INLINE int member(int bit, int value, int i) const {
    const int shift = USERS * (bits - 1 - bit);
    return (i >> shift << USERS | value) << shift | (i & ((1 << shift) - 1));
  }

  INLINE void read(const float* all_metrics, const float* all_priors, Index at, int count) const {
    rows_to_lanes(all_metrics + at * classes, classes, count, metrics);
    rows_to_lanes(all_priors + at * bits * Log::WIDTH, bits, count, priors);
    Vec top = metrics[0];
    for (int c = 1; c < classes; ++c) top = vmax(top, metrics[c]);
    for (int c = 0; c < classes; ++c) metrics[c] -= top;
    for (int bit = 0; bit < bits; ++bit) {
      const LogWeights logs = priors[bit].log_weights();
      UNROLL for (int v = 0; v < VALUES; ++v) weights[bit * VALUES + v] = logs[v];
    }
  }

  // The log-weight of each value of a bit, the best 0. `terms` [VALUES, members] is left with its
  // members' weights, which add up to `sums`.
  INLINE LogWeights extrinsic(int bit, LogWeights& sums) const {
    LogWeights totals;
    UNROLL for (int value = 0; value < VALUES; ++value) {
      const Array<Vec> own = terms + value * members;
      Vec top = splat(-3e38f), sum = {};
      for (int i = 0; i < members; ++i) {
        const int c = member(bit, value, i);
        Vec term = metrics[c];
        for (int other = 0; other < bits; ++other)
          if (other != bit) term += weights[other * VALUES + digit(c, other)];
        top = vmax(top, own[i] = term);
      }
      for (int i = 0; i < members; ++i) sum += own[i] = vexp(own[i] - top);
      sums[value] = sum, totals[value] = top + vlog(sum);
    }
    return Log::below_best(totals);
  }
};

// Gives messages like the priors, [symbols, bits, width], that saturate at `limit`.
template <int USERS>
INLINE void somap(Worker& worker, const float* metrics, const float* priors, float* out,
                  double limit, Index bits) {
  using Log = Llrs<USERS>;
  const Symbols<USERS> symbols(worker, bits);
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    symbols.read(metrics, priors, at, count);
    typename Log::LogWeights sums;
    for (int bit = 0; bit < bits; ++bit)
      symbols.priors[bit] = Log::from_log_weights(symbols.extrinsic(bit, sums), limit);
    lanes_to_rows(symbols.priors, bits, count, out + at * bits * Log::WIDTH);
  });
}

template <int USERS>
INLINE void somap_backward(Worker& worker, const float* metrics, const float* priors,
                           const float* wanted, float* metrics_out, float* priors_out, double limit,
                           Index bits) {
  using Log = Llrs<USERS>;
  constexpr int VALUES = Log::VALUES;
  const Symbols<USERS> symbols(worker, bits);
  const int classes = symbols.classes, members = symbols.members;
  const Array<Log> of_messages = worker.array<Log>(bits);
  const Array<Vec> of_metrics = worker.array<Vec>(classes);
  const auto of_weights = worker.array<typename Log::LogWeights>(bits);
  worker.each_group(RUN, [&](Index at, int count) INLINED {
    symbols.read(metrics, priors, at, count);
    rows_to_lanes(wanted + at * bits * Log::WIDTH, bits, count, of_messages);
    fill(of_metrics, classes, Vec{});
    fill(of_weights, bits, typename Log::LogWeights{});
    for (int bit = 0; bit < bits; ++bit) {
      typename Log::LogWeights sums;
      const auto totals = symbols.extrinsic(bit, sums);
      const auto of_totals = Log::to_log_weights(of_messages[bit], totals, limit);
      UNROLL for (int value = 0; value < VALUES; ++value) {
        const Vec scale = of_totals[value] / sums[value];
        for (int i = 0; i < members; ++i) {
          const int c = symbols.member(bit, value, i);
          const Vec share = scale * symbols.terms[value * members + i];
          of_metrics[c] += share;
          for (int other = 0; other < bits; ++other)
            if (other != bit) of_weights[other][symbols.digit(c, other)] += share;
        }
      }
    }
    for (int bit = 0; bit < bits; ++bit)
      of_messages[bit] = symbols.priors[bit].through_log_weights(of_weights[bit]);
    lanes_to_rows(of_metrics, classes, count, metrics_out + at * classes);
    lanes_to_rows(of_messages, bits, count, priors_out + at * bits * Log::WIDTH);
  });
}

KERNEL(somap_bits, somap<1>)
KERNEL(somap_pairs, somap<2>)
KERNEL(somap_backward_bits, somap_backward<1>)
KERNEL(somap_backward_pairs, somap_backward<2>)
