// What a parity check tells each of its bits, on LLRs, by the exact rule or by min-sum.
//
// A rule is made from (worker, the widest check). heard(i) is what the i-th bit sent, and has:
//   tell(degree, heard, emit)                     calls emit(i, message), which is not saturated
//   differentiate(degree, heard, wanted, emit)    wanted(i, message) gives a message's gradient,
//                                                 and emit(i, gradient) takes that of heard(i)
// Either reads every heard(i) before it emits anything.
#pragma once
#include "graph.hpp"

// Products of probabilities run in from both ends, and their gradients run back along them.
class ExactRule {
  const Array<Parity> bits, before, after, of_products;

  // Fills `bits`, and `before` with the parities of the bits before each.
  template <class Heard>
  INLINE void listen(int degree, Heard heard) const {
    Parity running = {splat(1.f), Vec{}};
    UNROLL_BY(1) for (int i = 0; i < degree; ++i) {
      const Vec llr = heard(i), odds = exp_below_one(-vabs(llr));
      const Vec likely = 1.f / (1.f + odds), unlikely = odds * likely;
      const Parity bit = {llr > 0.f ? unlikely : likely, llr > 0.f ? likely : unlikely};
      bits[i] = bit, before[i] = running;
      running = running * bit;
    }
  }

  static INLINE Vec llr_of(const Parity& parity) {
    return vlog2((parity.odd + 1e-30f) / (parity.even + 1e-30f)) * LN_2;
  }

 public:
  INLINE ExactRule(Worker& worker, Index widest)
      : bits(own_array<Parity>(worker, widest)), before(own_array<Parity>(worker, widest)),
        after(own_array<Parity>(worker, widest)), of_products(own_array<Parity>(worker, widest)) {}

  template <class Heard, class Emit>
  INLINE void tell(int degree, Heard heard, Emit emit) const {
    listen(degree, heard);
    Parity running = {splat(1.f), Vec{}};
    UNROLL_BY(1) for (int i = degree - 1; i >= 0; --i) {
      emit(i, llr_of(before[i] * running));
      running = running * bits[i];
    }
  }

  template <class Heard, class Wanted, class Emit>
  INLINE void differentiate(int degree, Heard heard, Wanted wanted, Emit emit) const {
    listen(degree, heard);
    Parity running = {splat(1.f), Vec{}}, of_running = {};
    UNROLL_BY(1) for (int i = degree - 1; i >= 0; --i) {
      const Parity others = before[i] * running;
      const Vec gradient = wanted(i, llr_of(others));
      const Vec inverse = 1.f / (others.even * others.odd + 1e-30f);
      const Parity of_others = {-gradient * (others.odd * inverse),
                                gradient * (others.even * inverse)};
      after[i] = of_running * before[i], of_products[i] = of_others * before[i];
      of_running = of_running * bits[i] + of_others * running;
      running = running * bits[i];
      before[i] = running;  // from here on, the parity of this bit and those after it
    }
    of_running = Parity{};
    UNROLL_BY(1) for (int i = 0; i < degree; ++i) {
      const Parity bit = bits[i];
      const Parity of_bit = after[i] + (i + 1 < degree ? of_running * before[i + 1] : of_running);
      // The two terms are opposite, and that of the unlikely value is the more precise.
      emit(i, bit.odd < bit.even ? of_bit.odd * bit.odd : -of_bit.even * bit.even);
      of_running = of_running * bit + of_products[i];
    }
  }
};

// A message has the size of the weakest of the other bits, which gets its whole gradient.
class MinSumRule {
  const Array<Vec> llrs;

  struct Weakest {
    Vec size, next_size, sign;
    Ints place, next_place;
    Vec erasures = {};
  };

  static INLINE Vec sign_of(Vec llr) { return llr > 0.f ? splat(-1.f) : splat(1.f); }

  template <class Heard>
  INLINE Weakest listen(int degree, Heard heard) const {
    Weakest found = {splat(CERTAIN), splat(CERTAIN), splat(1.f), Ints{} - 1, Ints{} - 1};
    UNROLL_BY(1) for (int i = 0; i < degree; ++i) {
      const Vec llr = llrs[i] = heard(i), size = vabs(llr);
      const Ints place = Ints{} + i;
      found.next_place = size < found.size        ? found.place
                         : size < found.next_size ? place
                                                  : found.next_place;
      found.place = size < found.size ? place : found.place;
      found.next_size = vmin(found.next_size, vmax(found.size, size));
      found.size = vmin(found.size, size);
      found.sign *= sign_of(llr);
      found.erasures += llr == 0.f ? splat(1.f) : Vec{};
    }
    return found;
  }

  INLINE Vec message(const Weakest& found, int i) const {
    const Vec llr = llrs[i];
    return -found.sign * sign_of(llr) * (vabs(llr) == found.size ? found.next_size : found.size);
  }

 public:
  INLINE MinSumRule(Worker& worker, Index widest) : llrs(own_array<Vec>(worker, widest)) {}

  template <class Heard, class Emit>
  INLINE void tell(int degree, Heard heard, Emit emit) const {
    const Weakest found = listen(degree, heard);
    UNROLL_BY(1) for (int i = 0; i < degree; ++i) emit(i, message(found, i));
  }

  template <class Heard, class Wanted, class Emit>
  INLINE void differentiate(int degree, Heard heard, Wanted wanted, Emit emit) const {
    const Weakest found = listen(degree, heard);
    Vec of_weakest = {}, of_next = {};
    UNROLL_BY(1) for (int i = 0; i < degree; ++i) {
      // Two erasures among the others hold a message at zero, whichever of them moves.
      const Ints is_held = found.erasures - (llrs[i] == 0.f ? splat(1.f) : Vec{}) > 1.f;
      const Vec given = wanted(i, message(found, i));
      const Vec gradient = is_held ? Vec{} : given * found.sign * sign_of(llrs[i]);
      of_weakest += found.place == i ? Vec{} : gradient;
      of_next += found.place == i ? gradient : Vec{};
    }
    UNROLL_BY(1) for (int i = 0; i < degree; ++i) {
      const Vec gradient = found.place == i ? of_weakest : found.next_place == i ? of_next : Vec{};
      emit(i, gradient * sign_of(llrs[i]));
    }
  }
};
