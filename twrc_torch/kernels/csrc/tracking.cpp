// Tracks both gains through a frame, one frame to a lane; twin of algorithms/tracking.py.
#include "gaussians.hpp"
#include "worker.hpp"

constexpr int TRACKS = 8, PRODUCTS = 12, PARTS = TRACKS + 1;  // the last part is the prior
constexpr float DOUBT = 1e-4f, REST_KEPT = 0.2f, LOG_OF_NOTHING = -46.0517f;

template <int FIXED_ORDER>
class Tracker {
  static constexpr bool FIXED = FIXED_ORDER;
  const Index symbols;
  const int any_order;
  const Array<Gaussian> tracks;
  const Array<Forecast> forecasts, outlooks;
  const Array<Forecast::Terms> terms;
  const Array<Update> updates;
  const Array<Factor> factors, stored, chosen;
  const Array<Words> places;
  const Array<Vec> log_weights, sides, masses, totals, products, scales, explained;
  Vec energy1, energy2;

  INLINE int order() const { return FIXED ? FIXED_ORDER : any_order; }
  INLINE int pairs() const { return order() * order(); }
  INLINE Gaussian prior() const { return {Complex{}, Complex{}, Hermitian{energy1, energy2, Complex{}}}; }

  template <class Use>
  INLINE void each_pair(const Forecast& forecast, Index t, Use use) const {
    auto scratch = local_or<Forecast::Terms, FIXED_ORDER>(terms);
    forecast.each_pair<FIXED>(y + t * order(), order(), scratch, use);
  }

  HOT_ON_CPU void explain(Index t) const {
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
  HOT_ON_CPU void predict(Index t, Complex a, Complex b, Array<Factor> out) const {
    const Vec inverse1 = 1.f / energy1, inverse2 = 1.f / energy2;
    const Vec kept = a.power() + b.power();
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      log_weights[i] = kept > 0.f ? log_weights[i] : splat(i < TRACKS ? LOG_OF_NOTHING : 0.f);
      const Gaussian belief = i < TRACKS ? tracks[i].predicted(a, b, energy1, energy2) : prior();
      forecasts[i] = Forecast::of(belief, n0[t], log_weights[i]);
      out[i] = Factor::over_root_of_prior(belief, log_weights[i], inverse1, inverse2, n0[t]);
    }
  }

  HOT_ON_CPU void take_sides() const {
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
  HOT_ON_CPU Vec weigh(Index t) const {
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

  // One Gaussian with the moments of all parts, after they have seen that slot's tones.
  HOT_ON_CPU Vec merge(Index t, Words slot, Gaussian& track) const {
    const Local<Vec, PARTS> shares = at_place(slot, pairs() + order(), [&](int other) INLINED {
      Local<Vec, PARTS> of_slot;
      UNROLL for (int i = 0; i < PARTS; ++i) of_slot[i] = masses[other * PARTS + i];
      return of_slot;
    });
    const Words second = slot & unsigned(order() - 1);
    const Words first = slot < unsigned(pairs()) ? slot / unsigned(order()) : second;
    const auto output = [&](int q) INLINED { return y[t * order() + q]; };
    const Complex a = at_place(first, order(), output), b = at_place(second, order(), output);
    const Ints is_shared = first == second;

    Local<Local<Complex, 2>, PARTS> means;
    Complex sum1 = {}, sum2 = {};
    Vec total = {};
    UNROLL for (int i = 0; i < PARTS; ++i) {
      means[i] = updates[i].means(a, b, is_shared);
      sum1 = sum1 + means[i][0] * shares[i], sum2 = sum2 + means[i][1] * shares[i];
      total += shares[i];
    }
    // A second pass about the mean, since plain moments would cancel.
    const Vec scale = 1.f / total;
    const Complex mean1 = sum1 * scale, mean2 = sum2 * scale;
    Hermitian spread = {};
    UNROLL for (int i = 0; i < PARTS; ++i) {
      const Hermitian own = either(is_shared, updates[i].spread_shared, updates[i].spread_apart);
      spread = spread + own.plus_outer(means[i][0] - mean1, means[i][1] - mean2) * shares[i];
    }
    track = {mean1, mean2, spread * scale};
    return total;
  }

  // Whether any lane keeps something from the symbol before t. If not, no tracks are needed.
  INLINE bool remembers(Index t) const {
    const Vec kept = memory[2 * t].power() + memory[2 * t + 1].power();
    bool found = false;
    UNROLL for (int lane = 0; lane < LANES; ++lane) found |= lane_of(kept, lane) > 0.f;
    return found;
  }

  INLINE void start() const {
    fill(tracks, TRACKS, prior());
    fill(log_weights, TRACKS, splat(LOG_OF_NOTHING));
    log_weights[TRACKS] = Vec{};
  }

  HOT_ON_CPU void step(Index t) const {
    take_sides();
    const Vec scale = 1.f / weigh(t);
    const int slots = pairs() + order();
    Largest<TRACKS> heaviest{2u * pairs() - 1};
    UNROLL_BY(1) for (int slot = 0; slot < slots; ++slot) heaviest.offer(totals[slot], slot);
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) updates[i] = Update::of(forecasts[i], n0[t]);
    UNROLL for (int i = 0; i < TRACKS; ++i) places[i] = heaviest.place(i);
    const int filled = int(lesser(TRACKS, slots));  // two tones have fewer slots
    UNROLL_BY(1) for (int i = 0; i < filled; ++i) log_weights[i] = merge(t, places[i], tracks[i]);
    log_weights[TRACKS] = quick_log(REST_KEPT * heaviest.rest * scale + DOUBT);
    UNROLL_BY(1) for (int i = 0; i < filled; ++i) log_weights[i] = quick_log(log_weights[i] * scale);
  }

  // Fills `places` and `products` with the heaviest products and their weights, then the prior's.
  HOT_ON_CPU void multiply(Array<Factor> forward, Array<Factor> backward) const {
    Vec top = splat(-3e38f), sum = {};
    UNROLL_BY(1) for (int i = 0; i < PARTS; ++i) {
      const Factor factor = forward[i];
      UNROLL_BY(3) for (int k = 0; k < PARTS; ++k) {
        (factor * backward[k]).mass(products[i * PARTS + k], scales[i * PARTS + k]);
        top = vmax(top, products[i * PARTS + k]);
      }
    }
    UNROLL_BY(3) for (int i = 0; i < PARTS * PARTS; ++i)
      sum += products[i] = quick_exp(products[i] - top + 40.f) * scales[i];
    Largest<PRODUCTS> heaviest{127};
    UNROLL_BY(1) for (int i = 0; i < PARTS * PARTS; ++i) heaviest.offer(products[i], i);
    const Vec scale = 1.f / sum;
    UNROLL for (int n = 0; n < PRODUCTS; ++n)
      places[n] = heaviest.place(n), products[n] = heaviest.weight(n) * scale + 1e-30f;
    products[PRODUCTS] = REST_KEPT * heaviest.rest * scale + DOUBT;
  }

  // Replaces the symbol's prior by its table.
  HOT_ON_CPU void conclude(Index t, Array<Factor> forward, Array<Factor> backward) const {
    multiply(forward, backward);
    UNROLL_BY(1) for (int n = 0; n < PRODUCTS; ++n) {
      const Words i = places[n] * 57u >> 9, k = places[n] - i * PARTS;  // 57 / 512 divides by 9
      chosen[n] = at_place(i, PARTS, [&](int at) INLINED { return forward[at]; }) *
                  at_place(k, PARTS, [&](int at) INLINED { return backward[at]; });
    }
    UNROLL_BY(1) for (int n = 0; n <= PRODUCTS; ++n) {
      const Gaussian belief = n < PRODUCTS ? chosen[n].gaussian() : prior();
      outlooks[n] = Forecast::of(belief, n0[t], quick_log(products[n]));
    }
    UNROLL_BY(1) for (int n = 0; n <= PRODUCTS; ++n)
      each_pair(outlooks[n], t,
                [&](int pair, Vec density) INLINED { masses[pair * (PRODUCTS + 1) + n] = density; });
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
        forecasts(worker.array<Forecast>(PARTS)), outlooks(worker.array<Forecast>(PRODUCTS + 1)),
        terms(worker.array<Forecast::Terms>(order)), updates(worker.array<Update>(PARTS)),
        factors(worker.array<Factor>(PARTS)), stored(worker.array<Factor>(symbols * PARTS)),
        chosen(worker.array<Factor>(PRODUCTS)), places(worker.array<Words>(PRODUCTS)),
        log_weights(worker.array<Vec>(PARTS)), sides(worker.array<Vec>(PARTS)),
        masses(worker.array<Vec>(order * (order + 1) * (PARTS + PRODUCTS))),
        totals(worker.array<Vec>(order * (order + 1))),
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
      if (t + 1 < symbols && remembers(t + 1)) explain(t), step(t);
    }
    start();
    UNROLL_BY(1) for (Index t = symbols - 1; t >= 0; --t) {
      const Index later = lesser(t + 1, symbols - 1);  // the tracks are the prior at the last one
      predict(t, memory[2 * later].conj(), memory[2 * later + 1].conj(), factors);
      explain(t);
      if (t > 0 && remembers(t)) step(t);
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
