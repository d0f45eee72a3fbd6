// A complex number in each lane.
#pragma once
#include "lanes.hpp"

struct Complex {
  Vec re, im;

  // GCC copies a plain struct in half vectors, and a whole vector's load then waits for both.
  Complex() = default;
  INLINE Complex(Vec re, Vec im) : re(re), im(im) {}
  INLINE Complex(const Complex& z) : re(z.re), im(z.im) {}
  INLINE Complex& operator=(const Complex& z) { return re = z.re, im = z.im, *this; }

  INLINE Complex operator+(const Complex& z) const { return {re + z.re, im + z.im}; }
  INLINE Complex operator-(const Complex& z) const { return {re - z.re, im - z.im}; }
  INLINE Complex operator*(Vec x) const { return {re * x, im * x}; }
  INLINE Complex operator*(const Complex& z) const {
    return {re * z.re - im * z.im, re * z.im + im * z.re};
  }
  INLINE Complex conj() const { return {re, -im}; }
  INLINE Vec dot(const Complex& z) const { return re * z.re + im * z.im; }
  INLINE Vec power() const { return dot(*this); }

  // This plus a product, in an order that makes every step a fused multiply-add.
  INLINE Complex plus(const Complex& a, const Complex& b) const {
    return {re + a.re * b.re - a.im * b.im, im + a.re * b.im + a.im * b.re};
  }
  INLINE Complex plus_conj(const Complex& a, const Complex& b) const {  // a is conjugated
    return {re + a.re * b.re + a.im * b.im, im + a.re * b.im - a.im * b.re};
  }
  INLINE Complex minus(const Complex& a, const Complex& b) const {
    return {re - a.re * b.re + a.im * b.im, im - a.re * b.im - a.im * b.re};
  }
  INLINE Complex minus_conj(const Complex& a, const Complex& b) const {
    return {re - a.re * b.re - a.im * b.im, im - a.re * b.im + a.im * b.re};
  }
};
