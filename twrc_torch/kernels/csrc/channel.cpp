// Noise, with each terminal's faded signal added on its tone; twin of channel/two_source.py.
#include "random.hpp"

// Tones are [frames, symbols], with a stride between frames; `second` is null if it is silent.
// `fading` and `gains` are complex [frames, symbols, 2], and an item is a sample of y.
INLINE void superpose(Worker& worker, const int64_t* first, Index first_stride,
                      const int64_t* second, Index second_stride, const float* fading,
                      const float* energy, float* y, float* gains, double n0, Index key0,
                      Index key1, Index first_frame, Index symbols, Index bits) {
  const Stream noise{key0, key1, first_frame, symbols << bits};
  const float deviation = root_of(n0);
  const Vec amplitudes[2] = {splat(root_of(energy[0])), splat(second ? root_of(energy[1]) : 0.f)};
  worker.each_span<SPAN>(noise.size, [&](Index frame, Index at) INLINED {
    noise.write_normals(frame, at, deviation, y);
    const Index end = lesser(at + SPAN, noise.size), begin = at >> bits;
    const Index count = ((end - 1) >> bits) + 1 - begin, origin = 4 * (frame * symbols + begin);
    for (Index i = 0; i < 4 * count; i += LANES) {
      const Vec amplitude = (lane_numbers() + uint32_t(i)) & 2 ? amplitudes[1] : amplitudes[0];
      const int used = lanes_for(4 * count - i);
      store(gains + origin + i, load(fading + origin + i, used) * amplitude, used);
    }
    float* const samples = y + 2 * (frame * noise.size + at);
    for (int terminal = 0; terminal < (second ? 2 : 1); ++terminal) {
      const int64_t* const tones =
          (terminal ? second + frame * second_stride : first + frame * first_stride) + begin;
      const float* const own = gains + origin + 2 * terminal;
      for (Index i = 0, start = (begin << bits) - at; i < count; ++i, start += 1 << bits) {
        const Index sample = start + (tones[i] & ((1 << bits) - 1));
        if (uint64_t(sample) >= SPAN) continue;  // a wide symbol has several spans
        const float real = samples[2 * sample] + own[4 * i];
        const float imaginary = samples[2 * sample + 1] + own[4 * i + 1];
        samples[2 * sample] = real, samples[2 * sample + 1] = imaginary;
      }
    }
  });
}

KERNEL(superpose, superpose)
