// Random words, bits and Gaussians. An item is one block of the generator.
#include "random.hpp"

INLINE void random_words(Worker& worker, int64_t* out, Index key0, Index key1, Index first_frame,
                         Index size) {
  Stream{key0, key1, first_frame, size}.each_word(
      worker, [=](Index frame, Index i, uint32_t word) INLINED { out[frame * size + i] = word; });
}

// A frame takes the lowest bit of every byte, then the next, until it has `bits`.
INLINE void random_bits(Worker& worker, uint8_t* out, Index key0, Index key1, Index first_frame,
                        Index size, Index bits) {
  Stream{key0, key1, first_frame, size}.each_word(
      worker, [=](Index frame, Index i, uint32_t word) INLINED {
        for (int shift = 0; shift < 8; ++shift) {
          const Index at = 4 * (shift * size + i);
          const uint32_t four = word >> shift & 0x01010101;
          if (at + 4 <= bits) memcpy(out + frame * bits + at, &four, 4);
          else
            for (int byte = 0; at + byte < bits; ++byte)
              out[frame * bits + at + byte] = four >> 8 * byte & 1;
        }
      });
}

INLINE void random_normal(Worker& worker, float* out, Index key0, Index key1, Index first_frame,
                          Index size) {
  const Stream stream{key0, key1, first_frame, size};
  worker.each_span<SPAN>(
      size, [&](Index frame, Index at) INLINED { stream.write_normals(frame, at, 1.f, out); });
}

KERNEL(random_words, random_words)
KERNEL(random_bits, random_bits)
KERNEL(random_normal, random_normal)
