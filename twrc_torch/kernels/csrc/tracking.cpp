// Tracks both gains through a frame, one frame to a lane; twin of demodulation/tracking.py.
#include "gaussians.hpp"
#include "worker.hpp"

constexpr int TRACKS = 8, PRODUCTS = 12, PARTS = TRACKS + 1;  // the last part is the prior
constexpr float DOUBT = 1e-4f, REST_KEPT = 0.2f, LOG_OF_NOTHING = -46.0517f;

// The place of the largest weight, which is set to zero. It rides in the low bits, those of `mask`.
INLINE Words take_largest(Array<Vec> weights, int count, unsigned mask) {
  Words top = {};
  UNROLL_BY(4) for (int i = 0; i < count; ++i) {
    const Words key = (as_words(weights[i]) & ~mask) | unsigned(i);
    top = key > top ? key : top;
  }
  const Words place = top & mask;
  UNROLL_BY(4) for (int i = 0; i < count; ++i) weights[i] = place == unsigned(i) ? Vec{} : weights[i];
  return place;
}

template <class Items>
INLINE auto item_at(const Items& items, int count, Words place) {
  auto found = items[0];
  UNROLL_BY(4) for (int i = 1; i < count; ++i) found = either(place == unsigned(i), items[i], found);
  return found;
}

template <int FIXED_ORDER>
class Tracker {
  static constexpr bool FIXED = FIXED_ORDER;
  const Index symbols;
  const int any_order;
  const Array<Gaussian> tracks;
  const Array<Forecast> forecasts;
  const Array<Forecast::Terms> terms;
  const Array<Factor> factors, stored;
  const Array<Vec> log_weights, sides, masses, totals, shares, products, scales, explained;
  Vec energy1, energy2;

  INLINE int order() const { return FIXED ? FIXED_ORDER : any_order; }
  INLINE int pairs() const { return order() * order(); }
  INLINE Gaussian prior() const { return {Complex{}, Complex{}, Hermitian{energy1, energy2, Complex{}}}; }

  template <class Use>
  INLINE void each_pair(const Forecast& forecast, Index t, Use use) const {
    auto scratch = local_or<Forecast::Terms, FIXED_ORDER>(terms);
    forecast.each_pair<FIXED>(y + t * order(), order(), scratch, use);
  }

  HOT_LOOP void explain(Index t) const {
    const Vec scale = 1.f / n0[t];
    const auto power = [&](int q) INLINED { return y[t * order() + q].power() * scale; };
    Vec largest = {}, runner_up = {};
    each<FIXED>(order(), [&](int q) INLINED {
      totals[q] = power(q);
      runner_up = vmax(runner_up, vmin(largest, totals[q]));
      largest = vmax(largest, totals[q]);
    });
    each<FIXED>(pairs(), [&](int pair) INLINED {
      const int p = pair / order(), q = pair % order();
      const Vec a = totals[p], b = p == q ? Vec{} : totals[q];
      explained[pair] = (vmax(a, b) - largest) + (vmin(a, b) - runner_up);
    });
  }

  // Moves the tracks on to symbol t, and writes their factors.
  HOT_LOOP void predict(Index t, Complex a, Complex b, Array<Factor> out) const {
    const Vec inverse1 = 1.f / energy1, inverse2 = 1.f / energy2;
    const Vec kept = a.power() + b.power();
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      log_weights[i] = kept > 0.f ? log_weights[i] : splat(i < TRACKS ? LOG_OF_NOTHING : 0.f);
      const Gaussian belief = i < TRACKS ? tracks[i].predicted(a, b, energy1, energy2) : prior();
      forecasts[i] = Forecast::of(belief, n0[t], log_weights[i]);
      out[i] = Factor::over_root_of_prior(belief, log_weights[i], inverse1, inverse2, n0[t]);
    }
  }

  HOT_LOOP void take_sides() const {
    struct Gap {
      Complex mean;
      Vec variance;
    };
    const auto gap_of = [&](int i) INLINED {
      const Gaussian& belief = forecasts[i].belief;
      const Vec variance = belief.spread.first + belief.spread.second - 2.f * belief.spread.cross.re;
      return Gap{belief.first - belief.second, vabs(variance)};
    };
    Gap heaviest = gap_of(0);
    Vec top = log_weights[0];
    UNROLL_BY(1) for (int i = 1; i < TRACKS; ++i) {
      heaviest = either(log_weights[i] > top, gap_of(i), heaviest);
      top = vmax(top, log_weights[i]);
    }
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      const Gap gap = gap_of(i);
      const Vec lean = 4.f * gap.mean.dot(heaviest.mean) / (gap.variance + heaviest.variance + 1e-12f);
      sides[i] = 1.f / (1.f + quick_exp(-clamp_size(lean, 14.f)));
    }
  }

  // Fills masses [slots, PARTS] and their totals, and returns the sum of all.
  HOT_LOOP Vec weigh(Index t) const {
    const Array<Vec> known = table + t * pairs();
    Vec top = splat(-3e38f), sum = {};
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      Vec best = top;
      each_pair(forecasts[i], t, [&](int pair, Vec density) INLINED {
        best = vmax(best, masses[pair * PARTS + i] = density + (known[pair] + explained[pair]));
      });
      top = best;
    }
    UNROLL_BY(1) for (int pair = 0, end = pairs(); pair < end; ++pair) {
      Vec total = {};
      UNROLL for (int i = 0; i < PARTS; ++i)
        total += masses[pair * PARTS + i] = quick_exp(masses[pair * PARTS + i] - top) + 1e-20f;
      sum += totals[pair] = total;
    }
    UNROLL_BY(1) for (int q = 0, end = order(); q < end; ++q) {
      const int slot = q * (order() + 1), twin = pairs() + q;
      Vec total = {}, of_twin = {};
      UNROLL for (int i = 0; i < PARTS; ++i) {
        const Vec mass = masses[slot * PARTS + i];
        of_twin += masses[twin * PARTS + i] = mass * (1.f - sides[i]);
        total += masses[slot * PARTS + i] = mass * sides[i];
      }
      totals[slot] = total, totals[twin] = of_twin;
    }
    return sum;
  }

  // The track for the heaviest slot that is left. Returns its mass.
  HOT_LOOP Vec merge(Index t, Gaussian& track) const {
    const int slots = pairs() + order();
    const Words slot = take_largest(totals, slots, 2 * pairs() - 1);
    Local<Vec, PARTS> share;
    UNROLL for (int i = 0; i < PARTS; ++i) share[i] = masses[i];
    UNROLL_BY(2) for (int other = 1; other < slots; ++other)
      UNROLL for (int i = 0; i < PARTS; ++i)
        share[i] = slot == unsigned(other) ? masses[other * PARTS + i] : share[i];
    Vec total = {};
    UNROLL for (int i = 0; i < PARTS; ++i) total += shares[i] = share[i];

    const Words second = slot & unsigned(order() - 1);
    const Words first = slot < unsigned(pairs()) ? slot / unsigned(order()) : second;
    const Complex a = item_at(y + t * order(), order(), first);
    const Complex b = item_at(y + t * order(), order(), second);
    // About a running mean, since plain moments would cancel.
    Gaussian sum = {};
    Vec seen = {};
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      const Forecast& forecast = forecasts[i];
      const Gaussian part =
          either(first == second, forecast.after_shared(a), forecast.after_apart(a, b, n0[t]));
      const Vec before = seen, step = shares[i] / (seen += shares[i]);
      const Complex u = part.first - sum.first, v = part.second - sum.second;
      sum = {sum.first + u * step, sum.second + v * step,
             sum.spread + part.spread * shares[i] + Hermitian::outer(u, v) * (step * before)};
    }
    track = {sum.first, sum.second, sum.spread * (1.f / total)};
    return total;
  }

  INLINE void start() const {
    fill(tracks, TRACKS, prior());
    fill(log_weights, TRACKS, splat(LOG_OF_NOTHING));
    log_weights[TRACKS] = Vec{};
  }

  INLINE void step(Index t) const {
    take_sides();
    const Vec scale = 1.f / weigh(t);
    Vec rest = splat(1.f);
    const int filled = int(lesser(TRACKS, pairs() + order()));  // two tones have fewer slots
    UNROLL_BY(1) for (int i = 0; i < filled; ++i) {
      const Vec weight = merge(t, tracks[i]) * scale;
      log_weights[i] = quick_log(weight), rest -= weight;
    }
    log_weights[TRACKS] = quick_log(REST_KEPT * vmax(rest, Vec{}) + DOUBT);
  }

  // Fills `products` with their weights, and returns the inverse of their sum.
  HOT_LOOP Vec multiply(Array<Factor> forward, Array<Factor> backward) const {
    Vec top = splat(-3e38f), sum = {};
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      const Factor factor = forward[i];
      UNROLL_BY(1) for (int k = 0; k < PARTS; ++k) {
        (factor * backward[k]).mass(products[i * PARTS + k], scales[i * PARTS + k]);
        top = vmax(top, products[i * PARTS + k]);
      }
    }
    UNROLL_BY(1) for (int i = 0; i < PARTS * PARTS; ++i)
      sum += scales[i] = products[i] = quick_exp(products[i] - top + 40.f) * scales[i];
    return 1.f / sum;
  }

  // Replaces the symbol's prior by its table.
  HOT_LOOP void conclude(Index t, Array<Factor> forward, Array<Factor> backward) const {
    const Vec scale = multiply(forward, backward);
    Vec rest = splat(1.f);
    UNROLL_BY(1) for (int n = 0; n <= PRODUCTS; ++n) {
      Gaussian belief = prior();
      Vec weight = REST_KEPT * vmax(rest, Vec{}) + DOUBT;
      if (n < PRODUCTS) {
        const Words place = take_largest(products, PARTS * PARTS, 127);
        const Words i = place / PARTS, k = place - i * PARTS;
        belief = (item_at(forward, PARTS, i) * item_at(backward, PARTS, k)).gaussian();
        rest -= weight = item_at(scales, PARTS * PARTS, place) * scale;
      }
      each_pair(Forecast::of(belief, n0[t], quick_log(weight + 1e-30f)), t,
                [&](int pair, Vec density) INLINED { masses[pair * (PRODUCTS + 1) + n] = density; });
    }
    UNROLL_BY(1) for (int pair = 0, end = pairs(); pair < end; ++pair) {
      const Array<Vec> densities = masses + pair * (PRODUCTS + 1);
      Vec top = densities[0], sum = {};
      UNROLL for (int n = 1; n <= PRODUCTS; ++n) top = vmax(top, densities[n]);
      UNROLL for (int n = 0; n <= PRODUCTS; ++n) sum += quick_exp(densities[n] - top);
      table[t * pairs() + pair] = explained[pair] + (top + quick_log(sum));
    }
  }

 public:
  const Array<Complex> y, memory;
  const Array<Vec> n0, table, energy;

  INLINE Tracker(Worker& worker, Index symbols, int order)
      : symbols(symbols), any_order(order), tracks(worker.array<Gaussian>(TRACKS)),
        forecasts(worker.array<Forecast>(PARTS)), terms(worker.array<Forecast::Terms>(order)),
        factors(worker.array<Factor>(PARTS)), stored(worker.array<Factor>(symbols * PARTS)),
        log_weights(worker.array<Vec>(PARTS)), sides(worker.array<Vec>(PARTS)),
        masses(worker.array<Vec>(order * (order + 1) * (PARTS + PRODUCTS))),
        totals(worker.array<Vec>(order * (order + 1))), shares(worker.array<Vec>(PARTS)),
        products(worker.array<Vec>(PARTS * PARTS)), scales(worker.array<Vec>(PARTS * PARTS)),
        explained(worker.array<Vec>(order * order)), y(worker.array<Complex>(symbols * order)),
        memory(worker.array<Complex>(2 * symbols)), n0(worker.array<Vec>(symbols)),
        table(worker.array<Vec>(symbols * order * order)), energy(worker.array<Vec>(2)) {}

  // `table` holds the priors at first.
  INLINE void run() {
    energy1 = vmax(energy[0], splat(1e-12f)), energy2 = vmax(energy[1], splat(1e-12f));
    start();
    UNROLL_BY(1) for (Index t = 0; t < symbols; ++t) {
      predict(t, memory[2 * t], memory[2 * t + 1], stored + t * PARTS);
      explain(t);
      step(t);
    }
    start();
    UNROLL_BY(1) for (Index t = symbols - 1; t >= 0; --t) {
      const Index later = lesser(t + 1, symbols - 1);  // the tracks are the prior at the last one
      predict(t, memory[2 * later].conj(), memory[2 * later + 1].conj(), factors);
      explain(t);
      step(t);
      conclude(t, stored + t * PARTS, factors);
    }
  }
};

template <int FIXED_ORDER>
INLINE void track(Worker& worker, const float* y, const float* n0, const float* memory,
                  const float* energy, const float* prior, float* out, Index symbols, Index order) {
  Tracker<FIXED_ORDER> tracker(worker, symbols, order);
  const Index entries = symbols * order * order;
  worker.each_group(1, [&](Index first, int count) INLINED {
    rows_to_lanes(y + 2 * first * symbols * order, symbols * order, count, tracker.y);
    rows_to_lanes(n0 + first * symbols, symbols, count, tracker.n0);
    rows_to_lanes(memory + 4 * first * symbols, 2 * symbols, count, tracker.memory);
    rows_to_lanes(energy + 2 * first, 2, count, tracker.energy);
    if (prior) rows_to_lanes(prior + first * entries, entries, count, tracker.table);
    else fill(tracker.table, entries, Vec{});
    tracker.run();
    lanes_to_rows(tracker.table, entries, count, out + first * entries);
  });
}

INLINE void track_gains(Worker& worker, const float* y, const float* n0, const float* memory,
                        const float* energy, const float* prior, float* out, Index symbols,
                        Index order) {
  if constexpr (LANES > 1) {  // a GPU would take twice as long to compile it
    if (order == 4) return track<4>(worker, y, n0, memory, energy, prior, out, symbols, order);
  }
  track<0>(worker, y, n0, memory, energy, prior, out, symbols, order);
}

KERNEL(track_gains, track_gains)
