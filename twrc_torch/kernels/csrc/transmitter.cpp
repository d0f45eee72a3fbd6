// Messages [frames, k] to tones [frames, symbols]. Each bit of a byte belongs to another frame,
// so eight frames are encoded at once.
#include "bytes.hpp"
#include "layout.hpp"
#include "sharing.hpp"

INLINE void encode(Array<uint64_t> message, const int64_t* permutation, Index k,
                   Array<uint8_t> codeword) {
  phase(2, [&](Index half) INLINED {
    uint8_t newest = 0, middle = 0, oldest = 0;
    const auto step = [&](uint8_t input) INLINED {
      const uint8_t fed = input ^ middle ^ oldest, parity = fed ^ newest ^ oldest;
      oldest = middle, middle = newest, newest = fed;
      return parity;
    };
    read_ahead<READ_AHEAD>(
        k,
        [&](Index t) INLINED {
          const uint64_t bit = half ? within(permutation[t], k) : t;
          return reinterpret_cast<const uint8_t*>(&message[bit / 8])[bit % 8];
        },
        [&](Index t, uint8_t input) INLINED {
          if (!half) codeword[3 * t] = input;
          codeword[3 * t + 1 + half] = step(input);
        });
    for (Index t = k; t < k + TAIL; ++t) {
      const Place place = place_of(half, t, k, permutation);
      const uint8_t input = middle ^ oldest;
      codeword[place.systematic] = input;
      codeword[place.parity] = step(input);
    }
  });
}

// Moves each bit of a byte to the lowest place of a byte of its own.
INLINE uint64_t spread(uint64_t byte) {
  constexpr uint64_t ONES = 0x0101010101010101;
  return ((byte * ONES & 0x8040201008040201) + 0x7f * ONES) >> 7 & ONES;
}

INLINE void transmit(Worker& worker, const uint8_t* messages, const int64_t* permutation,
                     const int64_t* positions, int64_t* tones, Index k, Index n, Index bits) {
  const Index symbols = ceiling(n, bits), length = codeword_length(k), words = ceiling(k, 8);
  const Array<uint8_t> codeword = worker.array<uint8_t>(length);
  const Array<uint64_t> message = whiteboard<uint64_t>(worker, words);
  const Array<uint64_t> packed = worker.array<uint64_t>(symbols);  // a frame to a byte
  worker.each_group<8>(1, [&](Index first, int count) INLINED {
    phase(words, [&](Index word) INLINED {
      const uint8_t* const source = messages + first * k + 8 * word;
      uint64_t sliced = 0;
      UNROLL for (int frame = 0; frame < 8; ++frame)
        if (frame < count) sliced |= eight_bytes(source + frame * k, k - 8 * word) << frame;
      message[word] = sliced;
    });
    encode(message, permutation, k, codeword);
    phase<READ_AHEAD>(
        symbols,
        [&](Index symbol) INLINED {
          uint64_t tone = 0;
          for (Index i = symbol * bits; i < (symbol + 1) * bits; ++i)
            tone = tone << 1 | (i < n ? spread(codeword[within(positions[i], length)]) : 0);
          return tone;
        },
        [&](Index symbol, uint64_t tone) INLINED { packed[symbol] = tone; });
    for (int frame = 0; frame < count; ++frame) {
      int64_t* const target = tones + (first + frame) * symbols;
      phase<8>(
          symbols, [=](Index symbol) INLINED { return packed[symbol] >> 8 * frame & 255; },
          [=](Index symbol, uint64_t tone) INLINED { target[symbol] = tone; });
    }
  });
}

TEAM_KERNEL(transmit, transmit)
