// The SOMAP on log values, one symbol to a lane, and its gradient. Nothing saturates here.
#include "elementary.hpp"
#include "runtime.hpp"

namespace {

constexpr Index RUN = 64, GRAIN = 1 << 16;
constexpr float CERTAIN = 1e6f;  // as in kernels/limits.py

class Symbols {
  Buffer<Vec> weights;

 public:
  const int bits, users, values, width;
  const Index classes, messages;
  Buffer<Vec> metrics, priors, terms;

  Symbols(int bits, int users)
      : weights(bits << users), bits(bits), users(users), values(1 << users), width(values - 1),
        classes(Index(1) << users * bits), messages(bits * width), metrics(classes),
        priors(messages), terms(classes) {}

  int digit(Index c, int bit) const { return c >> users * (bits - 1 - bit) & width; }

  // The i-th class in which `bit` has `value`.
  Index member(int bit, int value, Index i) const {
    const int shift = users * (bits - 1 - bit);
    return (i >> shift << users | value) << shift | (i & ((Index(1) << shift) - 1));
  }

  void read(const float* all_metrics, const float* all_priors, Index at, int count) {
    rows_to_lanes(all_metrics + at * classes, classes, count, metrics);
    rows_to_lanes(all_priors + at * messages, messages, count, priors);
    subtract_largest(metrics, classes);
    for (int bit = 0; bit < bits; ++bit) {
      Vec* weight = weights + bit * values;
      weight[0] = Vec{};
      for (int v = 1; v < values; ++v)
        weight[v] = clamp(priors[bit * width + v - 1], -CERTAIN, CERTAIN);
      subtract_largest(weight, values);
    }
  }

  static void subtract_largest(Vec* x, Index count) {
    Vec top = x[0];
    for (Index i = 1; i < count; ++i) top = vmax(top, x[i]);
    for (Index i = 0; i < count; ++i) x[i] -= top;
  }

  // Fills `terms` with the members' metrics plus the other bits' priors; returns how many.
  Index gather(int bit, int value) {
    for (Index i = 0; i < classes >> users; ++i) {
      const Index c = member(bit, value, i);
      Vec term = metrics[c];
      for (int other = 0; other < bits; ++other)
        if (other != bit) term += weights[other * values + digit(c, other)];
      terms[i] = term;
    }
    return classes >> users;
  }
};

}  // namespace

// Gives the log-weights [symbols, bits, values] of each bit's values.
KERNEL twrc_somap(const float* metrics, const float* priors, float* out, Index symbols, Index bits,
                  Index users, Index threads) {
  return in_parallel(symbols, GRAIN >> users * bits, threads, [&](Queue& queue) {
    Symbols s(bits, users);
    const Index size = bits * s.values;
    Buffer<Vec> totals(size);
    queue.each_group(RUN, [&](Index at, int count) {
      s.read(metrics, priors, at, count);
      for (int bit = 0; bit < bits; ++bit)
        for (int value = 0; value < s.values; ++value)
          totals[bit * s.values + value] = log_sum_exp(s.terms, s.gather(bit, value));
      lanes_to_rows(totals, size, count, out + at * size);
    });
  });
}

// The gradients of each bit's log-weights must sum to zero, as they do when only ratios are used.
KERNEL twrc_somap_backward(const float* metrics, const float* priors, const float* wanted,
                           float* metrics_out, float* priors_out, Index symbols, Index bits,
                           Index users, Index threads) {
  return in_parallel(symbols, GRAIN >> users * bits, threads, [&](Queue& queue) {
    Symbols s(bits, users);
    const Index size = bits * s.values;
    Buffer<Vec> of_totals(size), of_metrics(s.classes), of_priors(s.messages);
    queue.each_group(RUN, [&](Index at, int count) {
      s.read(metrics, priors, at, count);
      rows_to_lanes(wanted + at * size, size, count, of_totals);
      std::fill_n(&of_metrics[0], s.classes, Vec{});
      std::fill_n(&of_priors[0], s.messages, Vec{});
      for (int bit = 0; bit < bits; ++bit)
        for (int value = 0; value < s.values; ++value) {
          const Index members = s.gather(bit, value);
          Symbols::subtract_largest(s.terms, members);
          Vec sum = {};
          for (Index i = 0; i < members; ++i) sum += s.terms[i] = vexp(s.terms[i]);
          const Vec scale = of_totals[bit * s.values + value] / sum;
          for (Index i = 0; i < members; ++i) {
            const Index c = s.member(bit, value, i);
            of_metrics[c] += scale * s.terms[i];
            for (int other = 0; other < bits; ++other)
              if (other != bit && s.digit(c, other))
                of_priors[other * s.width + s.digit(c, other) - 1] += scale * s.terms[i];
          }
        }
      for (Index i = 0; i < s.messages; ++i)
        of_priors[i] = vabs(s.priors[i]) <= CERTAIN ? of_priors[i] : Vec{};
      lanes_to_rows(of_metrics, s.classes, count, metrics_out + at * s.classes);
      lanes_to_rows(of_priors, s.messages, count, priors_out + at * s.messages);
    });
  });
}
