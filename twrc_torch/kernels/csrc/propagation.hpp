// The chain and the Kalman smoother as a SOMAP, one frame to a lane; twin of
// algorithms/propagation.py.
#pragma once
#include "chain.hpp"
#include "message.hpp"

constexpr float RENEWAL = 0.7f, CHANCE = 4.f, HIDDEN = 0.42f, SLOWEST_FALL = 0.85f;

// The matrix A of one terminal and one direction, and the noise that it leaves room for.
struct Motion {
  Complex a, b, c, d;
  Hermitian noise;

  INLINE Motion(Complex a, Complex b, Complex c, Complex d) : a(a), b(b), c(c), d(d) {
    const Complex cross = Complex{}.minus_conj(c, a).minus_conj(d, b);
    noise = {1.f - a.power() - b.power(), 1.f - c.power() - d.power(), cross};
  }

  INLINE Gaussian moved(const Gaussian& x) const {
    const auto upper = x.spread.times(a.conj(), b.conj()), lower = x.spread.times(c.conj(), d.conj());
    const auto real = [](const Complex& p, const Complex& q, const auto& column) INLINED {
      return p.conj().dot(column[0]) + q.conj().dot(column[1]);
    };
    const Hermitian spread{real(a, b, upper), real(c, d, lower), (a * lower[0]).plus(b, lower[1])};
    return {(a * x.first).plus(b, x.second), (c * x.first).plus(d, x.second), spread + noise};
  }
};

INLINE Gaussian updated(const Gaussian& x, const Complex& pull, Vec precision) {
  const Hermitian& p = x.spread;
  const Vec shrink = 1.f / (1.f + precision * p.first);
  const Complex slope = (pull - x.first * precision) * shrink;
  return {x.first + slope * p.first, x.second.plus_conj(p.cross, slope),
          {p.first * shrink, p.second - p.cross.power() * precision * shrink, p.cross * shrink}};
}

// The fields of `Chained`. `motion` and `gains` may be null.
struct Chained {
  Pieces pieces;
  const int64_t* starts;
  const float *amplitude, *loudness, *first_doubt, *motion, *gains;
  Index samples, block, rows;
};

// For a kernel's parameters, in the order of kernels/chain_ops.py.
#define CHAINED_PARAMETERS                                                                       \
  const float *correlations, const float *overlaps, const float *energies, const float *scores, \
      const int64_t *starts, const float *amplitude, const float *loudness,                     \
      const float *first_doubt, const float *motion, const float *gains, Index samples,         \
      Index block, Index overlap_rows, Index energy_rows, Index score_width
#define CHAINED_ARGUMENTS                                                                        \
  Chained {                                                                                     \
    {correlations, overlaps, energies, scores, overlap_rows, energy_rows, score_width}, starts, \
        amplitude, loudness, first_doubt, motion, gains, samples, block, rows                   \
  }

class ChainMapper {
  const Chained seen;
  const Index n, symbols, terminals, items;  // an item is one terminal's symbol
  const int mu, order;
  const Links links;
  const Array<Complex> means, motions;
  const Array<Vec> deviations, amplitudes, shared_scores;
  const Array<Gaussian> forecasts;  // [2 directions, items]
  LaneFrames frames = {};
  Ints fresh = Ints{} - 1;  // at first every lane, so that no idle one works on stray bits
  int turn = 0;

  // False for the zeros that fill the last symbol.
  INLINE bool is_sent(Index item, int bit) const { return (item >> (terminals - 1)) * mu + bit < n; }

  // Replaces the means and the deviations by what the other symbols say of each gain.
  HOT_ON_CPU void smooth() const {
    to_lanes(seen.motion, frames, 4 * terminals, motions);
    phase(2 * terminals, [&](Index task) INLINED {
      const Index terminal = task / 2, way = task % 2;
      const Array<Complex> m = motions + 4 * terminal;
      const Motion motion = way ? Motion(m[0].conj(), m[2].conj(), m[1].conj(), m[3].conj())
                                : Motion(m[0], m[1], m[2], m[3]);
      const Vec amplitude = amplitudes[terminal];
      const Gaussian prior{{}, {}, {splat(1.f), splat(1.f), {}}};
      Gaussian state = prior;
      Index left = way ? (symbols - 1) % seen.block + 1 : seen.block;  // symbols in this block
      UNROLL_BY(1) for (Index step = 0; step < symbols; ++step) {
        const Index at = (way ? symbols - 1 - step : step) * terminals + terminal;
        forecasts[way * items + at] = state;
        state = updated(state, pulls[at] * amplitude, precisions[at] * (amplitude * amplitude));
        state = motion.moved(state);
        if (--left == 0) state = prior, left = seen.block;
      }
    });
    phase(items, [&](Index at) INLINED {
      const Gaussian early = forecasts[at], late = forecasts[items + at];
      const Hermitian a = early.spread.inverse(), b = late.spread.inverse();
      const auto p = a.times(early.first, early.second), q = b.times(late.first, late.second);
      const Hermitian spread = (a + b).plus_diagonal(splat(-1.f), splat(-1.f)).inverse();
      const Vec amplitude = amplitudes[at & (terminals - 1)];
      means[at] = spread.times(p[0] + q[0], p[1] + q[1])[0] * amplitude;
      deviations[at] = vsqrt(vmax(spread.first, Vec{})) * amplitude;
    });
  }

  // Calls body(mask, item, link) for each item, and the lanes in which it is that link. Frames with
  // the same delay share the calls.
  template <class Body>
  INLINE void each_item(Body body) const {
    UNROLL_BY(1) for (int terminal = 0; terminal < terminals; ++terminal) {
      Ints start = {};
      for (int lane = 0; lane < LANES; ++lane) {
        const Index row = seen.starts[frames[lane] * terminals + terminal];
        set_lane(start, lane, within(row, seen.rows - symbols + 1));
      }
      UNROLL_BY(1) for (int lane = 0; lane < LANES; ++lane) {
        const int row = lane_of(start, lane);
        if (row < 0) continue;
        const Ints mask = start == row;
        phase(symbols, [&](Index symbol) INLINED {
          body(mask, symbol * terminals + terminal, 2 * (symbol + row) + 1 + terminal);
        });
        start = mask ? Ints{} - 1 : start;
      }
    }
  }

  HOT_ON_CPU void to_links() const {
    to_lanes(seen.amplitude, frames, terminals, amplitudes);
    if (seen.motion) smooth();
    if (seen.gains) to_lanes(seen.gains, frames, items, means);
    fill(links.bits, (links.pieces + 1) * mu, Vec{});
    fill(links.gains, links.pieces + 1, Gain{});
    each_item([&](Ints mask, Index item, Index link) INLINED {
      for (int bit = 0; bit < mu; ++bit) {
        Vec& llr = links.bits[link * mu + bit];
        llr = mask ? clamp_size(llrs[item * mu + bit], CERTAIN) : llr;
      }
      const Gain gain = seen.motion  ? Gain{means[item], deviations[item]}
                        : seen.gains ? Gain{means[item], Vec{}}
                                     : Gain{Complex{}, amplitudes[item & (terminals - 1)]};
      links.gains[link] = either(mask, gain, links.gains[link]);
    });
  }

  HOT_ON_CPU void from_links() const {
    each_item([&](Ints mask, Index item, Index link) INLINED {
      for (int tone = 0; tone < order; ++tone) {
        Vec& level = levels[item * order + tone];
        level = mask ? links.beliefs[link * 2 * order + tone].level : level;
      }
      if (!seen.motion) return;
      const Gain news = links.gains[link];
      const Complex pull = pulls[item];
      const Vec precision = precisions[item];
      pulls[item] = either(mask, pull + (news.mean - pull) * splat(RENEWAL), pull);
      precisions[item] = mask ? precision + (news.deviation - precision) * RENEWAL : precision;
    });
  }

 public:
  static constexpr int PERIOD = 2;  // CHAIN_PERIOD in algorithms/limits.py

  const Array<Vec> llrs, levels;  // [items, mu] for a pass, and [items, M] from it
  const Array<Complex> pulls;     // these three are the state
  const Array<Vec> precisions;
  Vec doubt = splat(1.f);

  INLINE ChainMapper(Worker& worker, const Chained& seen, Index n, Index mu, Index terminals)
      : seen(seen), n(n), symbols(ceiling(n, mu)), terminals(terminals), items(symbols * terminals),
        mu(int(mu)), order(1 << mu), links(worker, seen.pieces, seen.rows, order),
        means(worker.array<Complex>(items)), motions(worker.array<Complex>(8)),
        deviations(worker.array<Vec>(items)), amplitudes(worker.array<Vec>(2)),
        shared_scores(worker.array<Vec>(2 * seen.rows)),
        forecasts(worker.array<Gaussian>(2 * items)), llrs(worker.array<Vec>(items * mu)),
        levels(worker.array<Vec>(items * order)), pulls(worker.array<Complex>(items)),
        precisions(worker.array<Vec>(items)) {}

  // An idle lane goes on with its last frame, or with frame 0.
  INLINE void follow(int lane, Index frame) { frames[lane] = frame; }

  INLINE void load(int lane, Index frame) {
    follow(lane, frame);
    set_lane(fresh, lane, -1), turn = 0;
    set_lane(doubt, lane, seen.first_doubt[frame]);
  }

  HOT_LOOP void pass() {
    to_links();
    to_lanes(seen.loudness, frames, seen.rows, links.trusts);
    if (!links.has_pair_scores) to_lanes(seen.pieces.scores, frames, links.pieces, shared_scores);
    const Vec of_scores = summed(seen.rows, [&](Index row) INLINED {
      const Vec trust = links.trusts[row] = 1.f / (1.f + (doubt - 1.f) * links.trusts[row]);
      if (links.has_pair_scores) return Vec{};
      return trust * (shared_scores[2 * row] + shared_scores[2 * row + 1]);
    });
    const bool is_usual = order == 4 && !links.has_pair_scores;
    const Vec misfit = is_usual ? Chain<4>(links, frames).run() : Chain<0>(links, frames).run();
    from_links();
    const Vec samples = splat(float(seen.samples));
    const Vec usual = (samples + CHANCE * vsqrt(samples)) * (1.f - HIDDEN * (1.f - 1.f / doubt));
    doubt = vmax(doubt * vmax((misfit - of_scores) / usual, splat(SLOWEST_FALL)), splat(1.f));
  }

  // As Demapper's, for the fused receiver.
  template <bool, class PriorOf, class Emit>
  INLINE void demap(PriorOf prior_of, Emit emit) {
    phase(items, [&](Index item) INLINED {
      pulls[item] = either(fresh, Complex{}, pulls[item]);
      precisions[item] = fresh ? Vec{} : precisions[item];
      for (int bit = 0; bit < mu; ++bit)
        llrs[item * mu + bit] =
            is_sent(item, bit) ? llrs_of(prior_of(item * mu + bit)).of[0] : splat(-LLR_LIMIT);
    });
    fresh = Ints{};
    if (turn == 0) pass();
    turn = (turn + 1) % PERIOD;
    if (mu == 2) to_bits<2>(emit);
    else to_bits<0>(emit);
  }

 private:
  template <int FIXED_BITS, class Emit>
  HOT_ON_CPU void to_bits(Emit emit) const {
    constexpr bool FIXED = FIXED_BITS;
    const int width = FIXED ? FIXED_BITS : mu;
    phase(items, [&](Index item) INLINED {
      Local<Local<Vec, 2>, 4> priors, sums = {};
      each<FIXED>(width, [&](int bit) INLINED {
        priors[bit] = message_of(Llrs<1>{{llrs[item * width + bit]}}).unit_weights();
      });
      each<FIXED>(1 << width, [&](int tone) INLINED {
        const Vec likelihood = exp_below_one(levels[(item << width) + tone]);
        const auto value = [&](int bit) INLINED { return tone >> (width - 1 - bit) & 1; };
        each<FIXED>(width, [&](int bit) INLINED {
          Vec weight = likelihood;
          each<FIXED>(width, [&](int other) INLINED {
            if (other != bit) weight *= priors[other][value(other)];
          });
          sums[bit][value(bit)] += weight;
        });
      });
      each<FIXED>(width, [&](int bit) INLINED {
        if (is_sent(item, bit)) emit(item * width + bit, Message<1>::from_weights(sums[bit].item));
      });
    });
  }
};
