// Gaussian beliefs about the two complex gains; twin of algorithms/gaussians.py.
#pragma once
#include "choosing.hpp"
#include "complex.hpp"
#include "elementary.hpp"

constexpr float SLACK = 1e-4f, WIDEST = 1.5f;

// Exact enough for weights, and quicker than vlog and vexp.
INLINE Vec quick_log(Vec x) { return vlog2(x) * LN_2; }
INLINE Vec quick_exp(Vec x) {
  constexpr float ROUNDER = 12582912.f;  // adding 1.5 * 2^23 leaves an integer in the low bits
  x = vmax(x, splat(-83.f));
  const Vec shifted = x * (1 / LN_2) + ROUNDER, r = x - (shifted - ROUNDER) * LN_2;
  const Vec series = polynomial(r, 0.99999926f, 0.99996340f, 0.50004359f, 0.16790907f, 0.04145861f);
  return as_floats(as_words(series) + (as_words(shifted) << 23));
}

struct Hermitian {
  Vec first, second;
  Complex cross;

  INLINE Hermitian operator+(const Hermitian& h) const {
    return {first + h.first, second + h.second, cross + h.cross};
  }
  INLINE Hermitian operator*(Vec x) const { return {first * x, second * x, cross * x}; }
  INLINE Vec determinant() const { return first * second - cross.power(); }
  INLINE Hermitian adjugate() const { return {second, first, Complex{} - cross}; }
  INLINE Hermitian inverse() const { return adjugate() * (1.f / determinant()); }
  INLINE Local<Complex, 2> times(Complex a, Complex b) const {
    return {{(a * first).plus(cross, b), (b * second).plus_conj(cross, a)}};
  }
  INLINE Vec quadratic(Complex a, Complex b) const {
    return first * a.power() + second * b.power() + 2.f * a.dot(cross * b);
  }
  INLINE Hermitian plus_diagonal(Vec a, Vec b) const { return {first + a, second + b, cross}; }
  INLINE Hermitian plus_outer(const Complex& a, const Complex& b) const {
    return {first + a.re * a.re + a.im * a.im, second + b.re * b.re + b.im * b.im,
            cross.plus_conj(b, a)};
  }
  static INLINE Hermitian outer(Complex a, Complex b) { return {a.power(), b.power(), a * b.conj()}; }
};

struct Gaussian {
  Complex first, second;
  Hermitian spread;

  INLINE Gaussian predicted(Complex a, Complex b, Vec energy1, Vec energy2) const {
    return {a * first,
            b * second,
            {energy1 + a.power() * (spread.first - energy1),
             energy2 + b.power() * (spread.second - energy2), a * b.conj() * spread.cross}};
  }
};

// What a belief expects of a symbol's outputs.
struct Forecast {
  Gaussian belief;
  Hermitian inverse;  // of the covariance of two tones that hold one terminal each
  Vec sharpness;      // 1 / the variance of a shared tone
  Vec apart, shared;  // the logs of the densities' heights

  static INLINE Forecast of(const Gaussian& belief, Vec n0, Vec log_weight) {
    const Hermitian& spread = belief.spread;
    const Hermitian noisy =
        spread.plus_diagonal(n0 + SLACK * spread.first, n0 + SLACK * spread.second);
    const Vec scale = 1.f / noisy.determinant();
    const Vec sharpness = 1.f / (noisy.first + noisy.second + 2.f * spread.cross.re - n0);
    return {belief, noisy.adjugate() * scale, sharpness, log_weight + quick_log(n0 * n0 * scale),
            log_weight + quick_log(n0 * sharpness)};
  }

  // Calls use(pair, log density) for every pair of tones. `terms` has room for one of each tone.
  struct Terms {
    Complex mixed;
    Vec own;
  };
  template <bool KNOWN, class Outputs, class Scratch, class Use>
  INLINE void each_pair(const Outputs& y, int order, Scratch& terms, Use use) const {
    each<KNOWN>(order, [&](int q) INLINED {
      const Complex miss = y[q] - belief.second;
      terms[q] = {inverse.cross * miss * splat(2.f), apart - inverse.second * miss.power()};
    });
    each<KNOWN>(order, [&](int p) INLINED {
      const Complex miss = y[p] - belief.first;
      const Vec own = inverse.first * miss.power();
      each<KNOWN>(order, [&](int q) INLINED {
        use(p * order + q, p == q ? shared - (miss - belief.second).power() * sharpness
                                  : terms[q].own - own - miss.re * terms[q].mixed.re -
                                        miss.im * terms[q].mixed.im);
      });
    });
  }
};

// A belief after a symbol is linear in the outputs. These are the terms that do not depend on them.
struct Update {
  Hermitian gain, spread_apart, spread_shared;
  Complex first, second, sum;  // the means before
  Complex first_gain, second_gain;  // on a shared tone

  static INLINE Update of(const Forecast& forecast, Vec n0) {
    const Gaussian& belief = forecast.belief;
    const Hermitian &spread = belief.spread, gain = (forecast.inverse * -n0).plus_diagonal(
                                                 splat(1.f), splat(1.f));
    const Complex g = spread.cross + Complex{spread.first, Vec{}};
    const Complex h = spread.cross.conj() + Complex{spread.second, Vec{}};
    return {gain, gain * n0, spread + Hermitian::outer(g, h) * -forecast.sharpness,
            belief.first, belief.second, belief.first + belief.second,
            g * forecast.sharpness, h * forecast.sharpness};
  }

  // For the outputs of the two terminals' tones.
  INLINE Local<Complex, 2> means(const Complex& a, const Complex& b, Ints is_shared) const {
    const Local<Complex, 2> apart = gain.times(a - first, b - second);
    const Complex surprise = a - sum;
    return {{first + either(is_shared, first_gain * surprise, apart[0]),
             second + either(is_shared, second_gain * surprise, apart[1])}};
  }
};

struct Factor {
  Vec level;
  Complex first, second;
  Hermitian precision;

  INLINE Factor operator*(const Factor& other) const {
    return {level + other.level, first + other.first, second + other.second,
            precision + other.precision};
  }
  INLINE Gaussian gaussian() const {
    const Hermitian spread = precision.inverse();
    const Local<Complex, 2> mean = spread.times(first, second);
    return {mean[0], mean[1], spread};
  }

  // Its integral is exp(exponent) * scale.
  INLINE void mass(Vec& exponent, Vec& scale) const {
    scale = 1.f / precision.determinant();
    exponent = level + precision.adjugate().quadratic(first, second) * scale;
  }

  static INLINE Factor over_root_of_prior(const Gaussian& belief, Vec log_weight, Vec inverse1,
                                          Vec inverse2, Vec n0) {
    Hermitian spread = belief.spread.plus_diagonal(
        3 * SLACK * (belief.spread.first + belief.first.power() + n0),
        3 * SLACK * (belief.spread.second + belief.second.power() + n0));
    const Vec a = spread.first * inverse1, b = spread.second * inverse2;
    const Vec gap =
        vsqrt((a - b) * (a - b) * 0.25f + spread.cross.power() * inverse1 * inverse2 + 1e-12f);
    spread = spread * vmin(WIDEST / ((a + b) * 0.5f + gap), splat(1.f));
    const Hermitian precision = spread.inverse();
    const Local<Complex, 2> pull = precision.times(belief.first, belief.second);
    const Vec quadratic = belief.first.dot(pull[0]) + belief.second.dot(pull[1]);
    return {log_weight - quadratic - quick_log(spread.determinant()), pull[0], pull[1],
            precision.plus_diagonal(-0.5f * inverse1, -0.5f * inverse2)};
  }
};
