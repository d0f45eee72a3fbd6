// Elementary functions on vectors, to about float32 rounding.
#pragma once
#include "lanes.hpp"

constexpr float PI = 3.14159265358979f;
constexpr float LN_2 = 0.693147181f;
constexpr float TINY = 2e-38f;  // just above the denormals

// How many lanes are in use when `remaining` items are left.
INLINE int lanes_for(Index remaining) { return int(lesser(remaining, LANES)); }

INLINE Vec clamp(Vec x, float low, float high) { return vmin(vmax(x, splat(low)), splat(high)); }
INLINE Vec clamp_size(Vec x, float limit) {
#if defined(__AVX512DQ__) && !defined(TWRC_EMULATED)
  return _mm512_range_ps(x, splat(limit), 2);  // the smaller in size, with the sign of x
#else
  return clamp(x, -limit, limit);
#endif
}
INLINE Vec vabs(Vec x) { return as_floats(as_words(x) & 0x7fffffffu); }

INLINE float sum_of_lanes(Vec x) {
  float sum = 0;
  UNROLL for (int lane = 0; lane < LANES; ++lane) sum += lane_of(x, lane);
  return sum;
}

// A product that is not fused with the sum that follows, which would change its last bit.
template <class Floats>
INLINE Floats rounded_product(Floats a, Floats b) {
#ifdef __CUDACC_RTC__
  return __fmul_rn(a, b);
#else
  volatile Floats stored = a * b;
  return stored;
#endif
}

template <class... Rest>
INLINE Vec polynomial(Vec x, float constant, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) return splat(constant);
  else return polynomial(x, rest...) * x + constant;
}

// Arguments are held to [-87, 87], so the result is a positive normal number.
INLINE Vec vexp(Vec x) {
  constexpr float ROUNDER = 12582912.f;  // adding 1.5 * 2^23 leaves an integer in the low bits
  x = clamp(x, -87.f, 87.f);
  const Vec shifted = x * 1.44269504f + ROUNDER, n = shifted - ROUNDER;
  const Vec r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  const Vec series =
      polynomial(r, 1.f, 1.f, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f, 1 / 5040.f);
  return as_floats(as_words(series) + (as_words(shifted) << 23));
}

// For positive normal numbers.
INLINE Vec vlog(Vec x) {
  const Ints exponent = Ints(as_words(x) - 0x3f3504f3u) >> 23;
  const Vec mantissa = as_floats(as_words(x) - (Words(exponent) << 23));  // in [1/sqrt 2, sqrt 2)
  const Vec s = (mantissa - 1.f) / (mantissa + 1.f);
  return s * polynomial(s * s, 2.f, 2 / 3.f, 2 / 5.f, 2 / 7.f, 2 / 9.f) +
         to_float(exponent) * LN_2;
}

// A quicker pair, for messages. The two above decide the last bits of what a seed gives.
INLINE Vec vlog2(Vec x) {
#if defined(__AVX512F__) && !defined(TWRC_EMULATED)
  const Vec exponent = _mm512_getexp_ps(x);
  const Vec rest = _mm512_getmant_ps(x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero) - 1.f;
#else
  const Vec exponent = to_float(Ints(as_words(x) >> 23) - 127);
  const Vec rest = as_floats((as_words(x) & 0x7fffffu) | 0x3f800000u) - 1.f;
#endif
  return exponent + rest * polynomial(rest, 1.44266783e+00f, -7.20585473e-01f, 4.73553432e-01f,
                                      -3.25902030e-01f, 1.94294404e-01f, -7.95577908e-02f,
                                      1.55299346e-02f);
}

// For |x| <= 126.
INLINE Vec vexp2(Vec x) {
  const auto power_of_two = [](Vec fraction) INLINED {
    return polynomial(fraction, 1.f, 6.93151312e-01f, 2.40164450e-01f, 5.57999130e-02f,
                      9.01703036e-03f, 1.86713007e-03f);
  };
#if defined(__AVX512F__) && !defined(TWRC_EMULATED)
  return _mm512_scalef_ps(power_of_two(_mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF)), x);
#else
  const Ints biased = to_ints(x + 127.f);
  return power_of_two(x - (to_float(biased) - 127.f)) * as_floats(Words(biased) << 23);
#endif
}

// For x <= 0. It is never quite zero.
INLINE Vec exp_below_one(Vec x) { return vexp2(vmax(x * (1 / LN_2), splat(-120.f))); }

INLINE Vec log_add_exp(Vec a, Vec b) { return vmax(a, b) + vlog(1.f + vexp(-vabs(a - b))); }

// For |x| <= pi / 2.
INLINE Vec vsin(Vec x) {
  return x * polynomial(x * x, 1.f, -1 / 6.f, 1 / 120.f, -1 / 5040.f, 1 / 362880.f,
                        -1 / 39916800.f, 1 / 6227020800.f);
}

// The angle in [0, pi / 2] whose sine and cosine squared are in the ratio rise : run.
INLINE Vec angle_of_squares(Vec rise, Vec run) {
  const Vec total = rise + run + TINY;
  const Vec sine = vsqrt(vmin(rise, run) / total), secant = 1.f / vsqrt(1.f - sine * sine);
  Vec angle = sine * polynomial(sine * sine, 1.f, 1 / 6.f, 3 / 40.f);
  UNROLL for (int newton = 0; newton < 2; ++newton) angle -= (vsin(angle) - sine) * secant;
  return rise > run ? PI / 2 - angle : angle;
}

// exp(-x) I0(x) for x >= 0, as sqrt(t) times a least-squares polynomial in 2t - 1, with
// t = 4 / (4 + x). The relative error is below 2e-6.
INLINE Vec vi0e(Vec x) {
  const Vec t = 4.f / (4.f + x);
  return vsqrt(t) * polynomial(2.f * t - 1.f,
                    2.92744823e-01f, 1.73250157e-01f, 1.65016193e-01f, 1.78650100e-01f,
                    1.70169714e-01f, 8.96530919e-02f, -3.20556257e-02f, -6.80429966e-02f,
                    4.44736788e-03f, 4.06516841e-02f, -8.03359845e-04f, -1.75822368e-02f,
                    2.16541580e-04f, 3.68481191e-03f);
}

// 1 - I1(x) / I0(x) for x >= 0, as t times such a polynomial. The relative error is below 4e-6.
INLINE Vec bessel_shortfall(Vec x) {
  const Vec t = 4.f / (4.f + x);
  return t * polynomial(2.f * t - 1.f,
                    2.72954562e-01f, 3.42211466e-01f, 4.53415907e-01f, 4.88339753e-01f,
                    1.29364926e-01f, -6.63591230e-01f, -9.44748183e-01f, 1.67825863e-01f,
                    1.28579816e+00f, 4.38632443e-01f, -9.71610384e-01f, -5.90256560e-01f,
                    4.16013188e-01f, 3.25511178e-01f, -7.86889721e-02f, -7.11738341e-02f);
}
