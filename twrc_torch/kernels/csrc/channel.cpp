// Noise, with each terminal's faded signal added on its tone; twin of channel/two_source.py.
#include "random.hpp"

// Tones are [frames, symbols], with a stride between frames; `second` is null if it is silent.
// `fading` and `gains` are complex [frames, symbols, 2], and an item is a sample of y.
INLINE void superpose(Worker& worker, const int64_t* first, Index first_stride,
                      const int64_t* second, Index second_stride, const float* fading,
                      const float* energy, float* y, float* gains, double n0, Index key0,
                      Index key1, Index first_frame, Index symbols, Index bits) {
  const Stream noise{key0, key1, first_frame, symbols << bits};
  const auto root = [](float x) INLINED { return lane_of(vsqrt(splat(x)), 0); };
  const float deviation = root(n0);
  const float amplitudes[2] = {root(energy[0]), second ? root(energy[1]) : 0.f};
  worker.each_span<SPAN>(noise.size, [&](Index frame, Index at) INLINED {
    noise.write_normals(frame, at, deviation, y);
    const Index end = lesser(at + SPAN, noise.size);
    for (Index symbol = at >> bits; symbol << bits < end; ++symbol)
      UNROLL for (int terminal = 0; terminal < 2; ++terminal) {
        const Index tone = terminal && second ? second[frame * second_stride + symbol]
                                              : first[frame * first_stride + symbol];
        const Index sample = (symbol << bits) + within(tone, 1 << bits);
        if (sample < at || sample >= end) continue;  // a wide symbol has several spans
        UNROLL for (int part = 0; part < 2; ++part) {
          const Index i = 4 * (frame * symbols + symbol) + 2 * terminal + part;
          const float gain = rounded_product(fading[i], amplitudes[terminal]);
          gains[i] = gain;
          y[2 * (frame * noise.size + sample) + part] += gain;
        }
      }
  });
}

KERNEL(superpose, superpose)
