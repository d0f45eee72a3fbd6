// The likelihoods of FSK from the terms of each tone, one symbol to a lane, and their gradients; the
// twin of `pair_table` in algorithms/likelihood.py. With PAIRS the table is returned whole, and
// otherwise it is folded into XOR classes without being stored.
#include "dyadic.hpp"
#include "random.hpp"

// A number of each kind for every tone.
template <class PerTone>
struct Terms {
  PerTone power, first, second, shared;
};

template <class Tones>
INLINE auto new_terms(Worker& worker, Tones tones) {
  const auto one = [&]() INLINED {
    return tones.in_registers_or(worker.array<Vec>(Tones::FIXED ? 0 : tones.order));
  };
  return Terms<decltype(one())>{one(), one(), one(), one()};
}

// The entries of a symbol's table, less the power of its two strongest tones.
template <class Tones, class PerTone>
class Entries {
  const Tones tones;
  const Terms<PerTone>& terms;
  Vec largest = {}, runner_up = {};

 public:
  INLINE Entries(Tones tones, const Terms<PerTone>& terms) : tones(tones), terms(terms) {
    tones.each([&](int q) INLINED {
      runner_up = vmax(runner_up, vmin(largest, terms.power[q]));
      largest = vmax(largest, terms.power[q]);
    });
  }

  // That of the pair (q, q xor c).
  INLINE Vec of(int c, int q) const {
    const Vec own = terms.power[q], other = c ? terms.power[q ^ c] : Vec{};
    return ((vmax(own, other) - largest) + (vmin(own, other) - runner_up)) +
           (c ? terms.first[q] + terms.second[q ^ c] : terms.shared[q]);
  }

  INLINE void of_class(int c, PerTone& out) const {
    tones.each([&](int q) INLINED { out[q] = of(c, q); });
  }

  // The log of a class's sum. In a symmetric table each pair has a twin, so half of them will do.
  INLINE Vec summed(int c, bool is_symmetric, PerTone& room) const {
    if (!c || !is_symmetric) return of_class(c, room), tones.log_sum_exp(room);
    tones.half().each([&](int i) INLINED { room[i] = of(c, i + (i & -(c & -c))); });
    return tones.half().log_sum_exp(room) + LN_2;
  }
};

// A Source reads a group's terms, and writes the gradient of what it read them from. `samples` is
// room for two numbers for each tone, which it keeps from the one to the other.
template <bool PAIRS, class Tones, class Source>
HOT_ON_CPU void combine(Worker& worker, const Tones given, const Source source, float* out) {
  const Tones tones = given.known();
  const int order = tones.order, width = PAIRS ? order * order : order;
  auto terms = new_terms(worker, tones);
  auto of_class = tones.in_registers_or(worker.array<Vec>(order));
  auto result = tones.template in_registers_or<!PAIRS>(worker.array<Vec>(width));
  auto samples = tones.template in_registers_or<2>(worker.array<Vec>(2 * order));
  worker.each_group(SYMBOL_RUN, [&](Index at, int count) INLINED {
    source.read(tones, at, count, samples, terms);
    const Entries entries(tones, terms);
    const auto enumerated = [&](int c) INLINED { return entries.summed(c, source.is_symmetric, of_class); };
    if constexpr (PAIRS) {
      tones.each([&](int c) INLINED {
        entries.of_class(c, of_class);
        tones.each([&](int q) INLINED { result[q * order + (q ^ c)] = of_class[q]; });
      });
    } else if (Tones::FIXED || order < FEWEST_CONVOLVED) {
      tones.each([&](int c) INLINED { result[c] = enumerated(c); });
    } else if constexpr (!Tones::FIXED) {
      result[0] = enumerated(0);
      const Ints doubtful = convolved_classes(terms.power, terms.first, terms.second, order, result);
      if (sum_of_lanes(to_float(doubtful))) {
        source.read(tones, at, count, samples, terms);
        tones.each([&](int c) INLINED { result[c] = doubtful ? enumerated(c) : result[c]; });
      }
    }
    lanes_to_rows(result, width, count, out + at * width);
  });
}

template <bool PAIRS, class Tones, class Source>
HOT_ON_CPU void combine_backward(Worker& worker, const Tones given, const Source source,
                               const float* all_wanted) {
  const Tones tones = given.known();
  const int order = tones.order, width = PAIRS ? order * order : order;
  auto terms = new_terms(worker, tones), of = new_terms(worker, tones);
  auto of_class = tones.in_registers_or(worker.array<Vec>(order));
  auto samples = tones.template in_registers_or<2>(worker.array<Vec>(2 * order));
  const Array<Vec> wanted = worker.array<Vec>(width);
  worker.each_group(SYMBOL_RUN, [&](Index at, int count) INLINED {
    source.read(tones, at, count, samples, terms);
    rows_to_lanes(all_wanted + at * width, width, count, wanted);
    const Entries entries(tones, terms);
    tones.each([&](int q) INLINED { of.first[q] = of.second[q] = Vec{}; });
    tones.each([&](int c) INLINED {
      const auto credit = [&](int q, Vec gradient) INLINED {
        if (c) of.first[q] += gradient, of.second[q ^ c] += gradient;
        else of.shared[q] = gradient;
      };
      if (PAIRS) return tones.each([&](int q) INLINED { credit(q, wanted[q * order + (q ^ c)]); });
      entries.of_class(c, of_class);
      tones.share_out(of_class, wanted[c], credit);
    });
    tones.each([&](int q) INLINED { of.power[q] = of.first[q] + of.second[q] + of.shared[q]; });
    source.write_gradient(tones, at, count, samples, of);
  });
}

// Terms that torch has computed, each [symbols, M].
struct GivenTerms {
  Terms<const float*> given;
  Terms<float*> gradient;
  static constexpr bool is_symmetric = false;

  template <class Tones, class Samples, class Own>
  INLINE void read(Tones tones, Index at, int count, Samples&, Own& terms) const {
    rows_to_lanes(given.power + at * tones.order, tones.order, count, terms.power);
    rows_to_lanes(given.first + at * tones.order, tones.order, count, terms.first);
    rows_to_lanes(given.second + at * tones.order, tones.order, count, terms.second);
    rows_to_lanes(given.shared + at * tones.order, tones.order, count, terms.shared);
  }

  template <class Tones, class Samples, class Own>
  INLINE void write_gradient(Tones tones, Index at, int count, Samples&, const Own& of) const {
    lanes_to_rows(of.power, tones.order, count, gradient.power + at * tones.order);
    lanes_to_rows(of.first, tones.order, count, gradient.first + at * tones.order);
    lanes_to_rows(of.second, tones.order, count, gradient.second + at * tones.order);
    lanes_to_rows(of.shared, tones.order, count, gradient.shared + at * tones.order);
  }
};

// The paper's likelihood with no CSI, straight from y.
struct RayleighTerms {
  const float* y;
  float* of_y;
  float scale;
  bool is_symmetric;
  Local<Vec, 3> slope, offset;  // of the first's, the second's and the shared density

  INLINE RayleighTerms(const float* y, const float* energy, float n0, float* of_y = nullptr)
      : y(y), of_y(of_y), scale(1 / n0), is_symmetric(energy[0] == energy[1]) {
    const float snr[3] = {energy[0] / n0, energy[1] / n0, (energy[0] + energy[1]) / n0};
    UNROLL for (int i = 0; i < 3; ++i)
      slope[i] = splat(-1 / (1 + snr[i])), offset[i] = splat(-log_one_plus(snr[i]));
  }

  template <class Tones, class Samples, class Own>
  INLINE void read(Tones tones, Index at, int count, Samples& samples, Own& terms) const {
    rows_to_lanes(y + 2 * at * tones.order, 2 * tones.order, count, samples);
    terms_of(tones, samples, terms);
  }

  template <class Tones, class Samples, class Own>
  INLINE void terms_of(Tones tones, const Samples& samples, Own& terms) const {
    tones.each([&](int q) INLINED {
      const Vec real = samples[2 * q], imaginary = samples[2 * q + 1];
      const Vec power = terms.power[q] = (real * real + imaginary * imaginary) * scale;
      terms.first[q] = power * slope[0] + offset[0];
      terms.second[q] = power * slope[1] + offset[1];
      terms.shared[q] = power * slope[2] + offset[2];
    });
  }

  template <class Tones, class Samples, class Own>
  INLINE void write_gradient(Tones tones, Index at, int count, Samples& samples,
                             const Own& of) const {
    tones.each([&](int q) INLINED {
      const Vec of_power = of.power[q] + of.first[q] * slope[0] + of.second[q] * slope[1] +
                           of.shared[q] * slope[2];
      UNROLL for (int part = 0; part < 2; ++part) samples[2 * q + part] *= of_power * (2 * scale);
    });
    lanes_to_rows(samples, 2 * tones.order, count, of_y + 2 * at * tones.order);
  }
};

// The same for a y that is drawn as channel.cpp draws it, to the last bit, and is never stored.
struct DrawnTerms : RayleighTerms {
  Stream noise;
  const int64_t* sent;  // the tones [frames, 2, symbols]
  const float* fading;  // complex [frames, symbols, 2]
  Index symbols;
  float deviation, amplitudes[2];

  template <int ORDER, class Samples, class Own>
  INLINE void read(Tones<ORDER> tones, Index at, int count, Samples&, Own& terms) const {
    Index frame = at / symbols, symbol = at % symbols;
    Words frames = Words{} + uint32_t(frame), places = lane_numbers() + uint32_t(symbol);
    Words chosen[2] = {};
    if (symbol + LANES <= symbols) {
      UNROLL for (int i = 0; i < 2; ++i) chosen[i] = low_words(sent + (2 * frame + i) * symbols + symbol);
    } else {
      for (int lane = 0; lane < count; ++lane) {
        set_lane(frames, lane, frame), set_lane(places, lane, symbol);
        UNROLL for (int i = 0; i < 2; ++i) set_lane(chosen[i], lane, sent[(2 * frame + i) * symbols + symbol]);
        if (++symbol == symbols) symbol = 0, ++frame;
      }
    }
    auto samples = Stream::normals(noise.blocks<ORDER>(frames, places * ORDER, 1));
    Local<Vec, 4> gains;
    rows_to_lanes(fading + 4 * at, 4, count, gains);
    UNROLL for (int i = 0; i < 4; ++i) gains[i] = rounded_product(gains[i], splat(amplitudes[i / 2]));
    UNROLL for (int i = 0; i < 2 * ORDER; ++i) {
      Vec sample = rounded_product(samples[i], splat(deviation));
      UNROLL for (int terminal = 0; terminal < 2; ++terminal)
        sample = chosen[terminal] == uint32_t(i / 2) ? sample + gains[2 * terminal + i % 2] : sample;
      samples[i] = sample;
    }
    terms_of(tones, samples, terms);
  }
};

// From the tones to the XOR classes, for 2, 4 or 8 tones. The receiver assumes the energies `assumed`.
INLINE void drawn_classes(Worker& worker, const int64_t* sent, const float* fading,
                          const float* energy, const float* assumed, float* out, double n0,
                          Index key0, Index key1, Index first_frame, Index symbols, Index order) {
  const DrawnTerms source{{nullptr, assumed, float(n0)}, {key0, key1, first_frame, symbols * order},
                          sent, fading, symbols, root_of(n0), {root_of(energy[0]), root_of(energy[1])}};
  with_order(order, [&](auto tones) INLINED {
    if constexpr (decltype(tones)::FIXED) combine<false>(worker, tones, source, out);
  });
}

template <bool PAIRS>
INLINE void of_terms(Worker& worker, const float* power, const float* first, const float* second,
                     const float* shared, float* out, Index order) {
  const GivenTerms source{{power, first, second, shared}, {}};
  with_order(order, [&](auto tones) INLINED { combine<PAIRS>(worker, tones, source, out); });
}

template <bool PAIRS>
INLINE void of_terms_backward(Worker& worker, const float* power, const float* first,
                              const float* second, const float* shared, const float* wanted,
                              float* of_power, float* of_first, float* of_second, float* of_shared,
                              Index order) {
  const GivenTerms source{{power, first, second, shared}, {of_power, of_first, of_second, of_shared}};
  with_order(order,
             [&](auto tones) INLINED { combine_backward<PAIRS>(worker, tones, source, wanted); });
}

// N0 is `held_n0`, unless that is null. A CUDA graph would replay a plain number for ever.
template <bool PAIRS>
INLINE void rayleigh(Worker& worker, const float* y, const float* energy, const double* held_n0,
                     double n0, float* out, Index order) {
  const RayleighTerms source(y, energy, held_n0 ? *held_n0 : n0);
  with_order(order, [&](auto tones) INLINED { combine<PAIRS>(worker, tones, source, out); });
}

template <bool PAIRS>
INLINE void rayleigh_backward(Worker& worker, const float* y, const float* energy,
                              const double* held_n0, double n0, const float* wanted, float* of_y,
                              Index order) {
  const RayleighTerms source(y, energy, held_n0 ? *held_n0 : n0, of_y);
  with_order(order,
             [&](auto tones) INLINED { combine_backward<PAIRS>(worker, tones, source, wanted); });
}

KERNEL(tones_to_classes, of_terms<false>)
KERNEL(tones_to_table, of_terms<true>)
KERNEL(rayleigh_classes, rayleigh<false>)
KERNEL(drawn_classes, drawn_classes)
KERNEL(rayleigh_pairs, rayleigh<true>)
KERNEL(tones_to_classes_backward, of_terms_backward<false>)
KERNEL(tones_to_table_backward, of_terms_backward<true>)
KERNEL(rayleigh_classes_backward, rayleigh_backward<false>)
KERNEL(rayleigh_pairs_backward, rayleigh_backward<true>)
