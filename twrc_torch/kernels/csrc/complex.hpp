// A complex number in each lane.
#pragma once
#include "lanes.hpp"

struct Complex {
  Vec re, im;
  INLINE Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  INLINE Complex operator*(Vec x) const { return {re * x, im * x}; }
  INLINE Complex operator*(Complex z) const { return {re * z.re - im * z.im, re * z.im + im * z.re}; }
  INLINE Complex conj() const { return {re, -im}; }
  INLINE Vec dot(Complex z) const { return re * z.re + im * z.im; }
  INLINE Vec power() const { return dot(*this); }
};
