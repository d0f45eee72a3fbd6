// The forward-backward pass along the chain, one frame to a lane; twin of algorithms/tone_chain.py.
#pragma once
#include "gaussians.hpp"
#include "pieces.hpp"

constexpr float LEAST_SPREAD = 1e-7f, LOWEST = -3e38f;
constexpr int MOST_TONES = 16;

// A Gaussian gain after it has met a likelihood, as `absorb` returns it.
struct Absorbed {
  Vec fit, shrink;
  Complex slope;

  Absorbed() = default;
  INLINE Absorbed(const Complex& mean, Vec variance, const Complex& pull, Vec precision) {
    const Complex surprise{pull.re - precision * mean.re, pull.im - precision * mean.im};
    shrink = 1.f / (1.f + variance * precision);
    slope = surprise * shrink;
    const Complex twice = mean + mean;
    fit = precision * mean.power() + surprise.re * (twice.re + variance * slope.re) +
          surprise.im * (twice.im + variance * slope.im);
  }
};

// What the pieces on one side say of a tone. The gain's prior is CN(0, 1).
struct Belief {
  Vec level, spread;
  Complex mean;
};

// A tone whose link has seen both of its pieces, but for the other terminal's part in the second.
struct Ending {
  Vec level, weight, variance, misfit;  // the likelihood is weight * exp(level)
  Complex mean;                         // it and the variance hold the piece's trust
};

struct Gain {
  Complex mean;
  Vec deviation;
};

// Sums of a mixture's weights and moments. Its means may lack a common factor until the end.
struct Moments {
  Vec total, spread, power;
  Complex mean;

  INLINE void add(bool is_first, Vec weight, const Complex& own_mean, Vec own_spread) {
    const Complex part = own_mean * weight;
    if (is_first) *this = {weight, weight * own_spread, part.dot(own_mean), part};
    else
      *this = {total + weight, spread + weight * own_spread,
               power + part.re * own_mean.re + part.im * own_mean.im, mean + part};
  }
  INLINE Vec second(Vec factor) const { return spread + power * (factor * factor); }
  INLINE Belief merged(Vec level, Vec inverse, Vec factor) const {
    const Complex centre = mean * (inverse * factor);
    return {level, clamp(second(factor) * inverse - centre.power(), LEAST_SPREAD, 1.f), centre};
  }
};

INLINE int bits_of(int order) { return (order > 1) + (order > 2) + (order > 4) + (order > 8); }

// What a pass works on. The caller fills `trusts`, `bits` and `gains`.
struct Links {
  const Index pieces;
  const int order;
  const bool has_pair_scores;
  Terms<Complex> correlations, overlaps;
  Terms<Vec> energies, scores;
  const Array<Vec> trusts, bits;  // 1 / the doubt of each row, and the LLRs of each link
  const Array<Gain> gains;
  const Array<Belief> beliefs;  // [links, 2 directions, M]
  const Array<Ending> endings;  // [2 steps, 2 directions, M]

  INLINE Links(Worker& worker, const Pieces& given, Index rows, int order)
      : pieces(2 * rows), order(order), has_pair_scores(given.score_width > 1),
        correlations(worker, given.correlations, rows, 2 * order),
        overlaps(worker, given.overlaps, given.overlap_rows, order * order),
        energies(worker, given.energies, given.energy_rows, 2 * order),
        scores(worker, given.scores, rows, order * order), trusts(worker.array<Vec>(rows)),
        bits(worker.array<Vec>((pieces + 1) * bits_of(order))),
        gains(worker.array<Gain>(pieces + 1)),
        beliefs(worker.array<Belief>((pieces + 1) * 2 * order)),
        endings(whiteboard<Ending>(worker, 4 * order)) {}
};

template <int FIXED_ORDER>
class Chain : Links {
  static constexpr bool FIXED = FIXED_ORDER;
  static constexpr int ROOM = FIXED ? FIXED_ORDER : MOST_TONES;

  INLINE int tones() const { return FIXED ? FIXED_ORDER : order; }
  INLINE bool scores_pairs() const { return !FIXED && has_pair_scores; }

  INLINE void fetch(int way, Index piece) const {
    correlations.template fetch<2 * FIXED_ORDER>(way, piece);
    overlaps.fetch(way, piece), energies.fetch(way, piece);
    if (scores_pairs()) scores.fetch(way, piece);
  }

  INLINE Vec prior(Index link, int tone) const {
    const int width = bits_of(tones());
    Vec sum = {};
    each<FIXED>(width, [&](int bit) INLINED {
      const Vec llr = bits[link * width + bit];
      sum += vmin(tone >> (width - 1 - bit) & 1 ? llr : -llr, Vec{});
    });
    return sum;
  }

  // A link meets its second piece. Links with odd numbers are the first terminal's.
  INLINE Ending ending(const Belief& belief, Vec misfit, int way, Index link, Index piece,
                       int tone) const {
    const Gain gain = gains[link];
    const Vec trust = trusts[piece / 2];
    const int at = int(~link & 1) * tones() + tone;
    const Complex mean = gain.mean + belief.mean * gain.deviation;
    const Vec variance = gain.deviation * gain.deviation * belief.spread;
    const Absorbed after(mean, variance, correlations.at(way, piece, at) * trust,
                         energies.at(way, piece, at) * trust);
    return {belief.level + prior(link, tone) + after.fit, after.shrink,
            variance * after.shrink * (trust * trust), misfit - after.fit,
            (mean + after.slope * variance) * trust};
  }

  // COUNT tones of the link that goes on beyond a piece, which is the first terminal's if IS_FIRST.
  // Each stage is done for all of them, since one tone alone would keep a CPU waiting.
  template <bool IS_FIRST, int COUNT>
  INLINE void advance(Index step, int way, int first_tone) const {
    const Index piece = way ? pieces - 1 - step : step, link = way ? piece : piece + 1;
    const Array<Ending> old = endings + ((step & 1) * 2 + way) * tones();
    const Vec trust = trusts[piece / 2];
    const Gain gain = gains[link];
    const Vec variance = gain.deviation * gain.deviation;

    Local<Local<Absorbed, ROOM>, COUNT> pairs;  // whose fits include the levels
    Local<Vec, COUNT> tops;
    unrolled<COUNT>([&](int i) INLINED {
      const int tone = first_tone + i, at = !IS_FIRST * tones() + tone;
      const Complex correlation = correlations.at(way, piece, at) * trust;
      const Vec energy = energies.at(way, piece, at) * trust;
      each<FIXED>(tones(), [&](int other) INLINED {
        const int pair = IS_FIRST ? tone * tones() + other : other * tones() + tone;
        const Complex o = overlaps.at(way, piece, pair), mean = old[other].mean;
        const Complex pull = IS_FIRST ? correlation.minus(o, mean) : correlation.minus_conj(o, mean);
        const Vec precision = vmax(energy - o.power() * old[other].variance, Vec{});
        Absorbed after(gain.mean, variance, pull, precision);
        if (scores_pairs()) after.fit += scores.at(way, piece, pair) * trust;
        after.fit += old[other].level;
        tops[i] = other ? vmax(tops[i], after.fit) : after.fit;
        pairs[i][other] = after;
      });
    });
    Vec reference = old[0].level;  // the same for all tones, and it keeps their levels near 0
    each<FIXED>(tones(), [&](int other) INLINED { reference = vmax(reference, old[other].level); });

    Local<Moments, COUNT> sums;
    Local<Vec, COUNT> misfits = {};
    each<FIXED>(tones(), [&](int other) INLINED {
      const Vec own_weight = old[other].weight, own_misfit = old[other].misfit + old[other].level;
      unrolled<COUNT>([&](int i) INLINED {
        const Absorbed& pair = pairs[i][other];
        const Vec weight = exp_below_one(pair.fit - tops[i]) * (own_weight * pair.shrink);
        sums[i].add(other == 0, weight, pair.slope, pair.shrink);
        misfits[i] += weight * (own_misfit - pair.fit);
      });
    });

    Local<Belief, COUNT> found;
    unrolled<COUNT>([&](int i) INLINED {
      const Vec inverse = 1.f / sums[i].total;
      found[i] = sums[i].merged(tops[i] - reference + quick_log(sums[i].total), inverse, gain.deviation);
      misfits[i] *= inverse;
    });
    const Array<Ending> next = endings + ((~step & 1) * 2 + way) * tones() + first_tone;
    const Index next_piece = way ? piece - 1 : link;
    unrolled<COUNT>([&](int i) INLINED {
      beliefs[(link * 2 + way) * tones() + first_tone + i] = found[i];
      if (!IS_FIRST && step + 1 == pieces) next[i] = {found[i].level, Vec{}, Vec{}, misfits[i], {}};
      else next[i] = ending(found[i], misfits[i], way, link, next_piece, first_tone + i);
    });
  }

  template <bool IS_FIRST>
  HOT_ON_CPU void step(Index number) const {
    const int ways = number + 1 < pieces ? 2 : 0;
    UNROLL_BY(1) for (int way = 0; way < ways; ++way) fetch(way, way ? pieces - 2 - number : number + 1);
    if constexpr (FIXED && LANES > 1) {
      UNROLL_BY(1) for (int way = 0; way < 2; ++way) advance<IS_FIRST, ROOM>(number, way, 0);
    } else {
      phase(2 * tones(), [&](Index i) INLINED {
        advance<IS_FIRST, 1>(number, int(i) / tones(), int(i) % tones());
      });
    }
  }

  // The two directions meet. The tones' likelihoods take the places of the forward beliefs' levels.
  // The gain's likelihood takes the gain's: its pull that of the mean, and its precision the other.
  // Returns the share of the misfit that is the gain's and not the noise's.
  INLINE Vec meet(Index link) const {
    const Array<Belief> early = beliefs + link * 2 * tones(), late = early + tones();
    Local<Belief, ROOM> both;
    Vec top = splat(LOWEST), top_posterior = top;
    each<FIXED>(tones(), [&](int tone) INLINED {
      const Belief a = early[tone], b = late[tone];
      const Vec sharpness = 1.f / (b.spread);
      const Absorbed met(a.mean, a.spread, b.mean * sharpness, sharpness - 1.f);
      const Vec fit = met.fit - b.mean.power() * sharpness + quick_log(met.shrink * sharpness);
      both[tone] = {a.level + b.level + fit, a.spread * met.shrink, a.mean + met.slope * a.spread};
      top = vmax(top, both[tone].level);
    });
    each<FIXED>(tones(), [&](int tone) INLINED {
      early[tone].level = both[tone].level -= top;
      top_posterior = vmax(top_posterior, both[tone].level += prior(link, tone));
    });
    Moments sums;
    each<FIXED>(tones(), [&](int tone) INLINED {
      const Vec weight = exp_below_one(both[tone].level - top_posterior);
      sums.add(tone == 0, weight, both[tone].mean, both[tone].spread);
    });
    const Vec inverse = 1.f / (sums.total);
    const Belief posterior = sums.merged(Vec{}, inverse, splat(1.f));
    const Gain gain = gains[link];
    const Vec scale = gain.deviation > 0.f ? 1.f / gain.deviation : splat(1.f);
    const Vec sharpness = 1.f / posterior.spread, precision = (sharpness - 1.f) * scale * scale;
    gains[link] = {gain.mean * precision + posterior.mean * (sharpness * scale), precision};
    return sums.second(splat(1.f)) * inverse - 1.f;
  }

 public:
  INLINE Chain(const Links& links, const LaneFrames& frames) : Links(links) {
    correlations.follow(frames), overlaps.follow(frames), energies.follow(frames);
    if (scores_pairs()) scores.follow(frames);
  }

  // Returns the misfit, less any scores that all pairs of tones share.
  HOT_LOOP Vec run() const {
    for (int way = 0; way < 2; ++way) fetch(way, way * (pieces - 1));
    phase(2 * tones(), [&](Index i) INLINED {
      const int way = int(i) / tones(), tone = int(i) % tones();
      const Belief nothing{Vec{}, splat(1.f), {}};
      beliefs[(way * pieces * 2 + way) * tones() + tone] = nothing;
      endings[i] = ending(nothing, Vec{}, way, way * pieces, way * (pieces - 1), tone);
    });
    UNROLL_BY(1) for (Index number = 0; number < pieces; number += 2)
      step<true>(number), step<false>(number + 1);
    Vec top = splat(LOWEST), total = {}, misfit = {};
    each<FIXED>(tones(), [&](int tone) INLINED { top = vmax(top, endings[tone].level); });
    each<FIXED>(tones(), [&](int tone) INLINED {
      const Vec weight = exp_below_one(endings[tone].level - top);
      total += weight, misfit += weight * endings[tone].misfit;
    });
    return misfit / total - summed(pieces + 1, [&](Index link) INLINED { return meet(link); });
  }
};
