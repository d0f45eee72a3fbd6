// Work on hard bits: the transmitter, and counting errors.
#include "runtime.hpp"

static INLINE uint64_t eight_bytes(const uint8_t* source, Index available) {
  uint64_t bytes = 0;
  if (available >= 8) std::memcpy(&bytes, source, 8);
  else std::memcpy(&bytes, source, available);
  return bytes;
}

// Each bit of a byte belongs to another frame, so eight frames are encoded at once.
static void encode(const uint8_t* message, const int64_t* permutation, Index k, uint8_t* codeword) {
  for (int half = 0; half < 2; ++half) {
    uint8_t newest = 0, middle = 0, oldest = 0;
    const auto step = [&](uint8_t input) {
      const uint8_t fed = input ^ middle ^ oldest, parity = fed ^ newest ^ oldest;
      oldest = middle, middle = newest, newest = fed;
      return parity;
    };
    for (Index t = 0; t < k; ++t)
      codeword[3 * t + 1 + half] = step(message[half ? permutation[t] : t]);
    for (uint8_t* tail = codeword + 3 * k + 6 * half; tail < codeword + 3 * k + 6 * half + 6;
         tail += 2) {
      tail[0] = middle ^ oldest;
      tail[1] = step(tail[0]);
    }
  }
  for (Index t = 0; t < k; ++t) codeword[3 * t] = message[t];
}

// Messages [frames, k] to tones [frames, symbols].
KERNEL twrc_transmit(const uint8_t* messages, const int64_t* permutation, const int64_t* positions,
                     int64_t* tones, Index frames, Index k, Index n, Index bits, Index threads) {
  const Index symbols = (n + bits - 1) / bits;
  return in_parallel(frames, 256, threads, [=](Queue& queue) {
    std::vector<uint8_t> codeword(3 * k + 12);
    std::vector<uint64_t> message(k / 8 + 1);
    std::vector<uint64_t> spread(256), packed(symbols);  // a frame to a byte, not to a bit
    for (int byte = 0; byte < 256; ++byte)
      for (int frame = 0; frame < 8; ++frame)
        spread[byte] |= uint64_t(byte >> frame & 1) << 8 * frame;
    for (Index first; queue.take(first, 8);) {
      const int count = int(std::min<Index>(8, frames - first));
      std::fill(message.begin(), message.end(), 0);
      for (int frame = 0; frame < count; ++frame)
        for (Index t = 0; t < k; t += 8)
          message[t / 8] |= eight_bytes(messages + (first + frame) * k + t, k - t) << frame;
      encode(reinterpret_cast<uint8_t*>(message.data()), permutation, k, codeword.data());
      for (Index symbol = 0, i = 0; symbol < symbols; ++symbol) {
        uint64_t tone = 0;
        for (Index bit = 0; bit < bits; ++bit, ++i)
          tone = tone << 1 | (i < n ? spread[codeword[positions[i]]] : 0);
        packed[symbol] = tone;
      }
      for (int frame = 0; frame < count; ++frame) {
        int64_t* const target = tones + (first + frame) * symbols;
        for (Index symbol = 0, end = symbols; symbol < end; ++symbol)
          target[symbol] = packed[symbol] >> 8 * frame & 255;
      }
    }
  });
}

// Differences between packed decisions [frames, rows, words] and true bits [frames, k].
KERNEL twrc_count_errors(const uint32_t* decisions, const uint8_t* truth, int64_t* errors,
                         Index frames, Index rows, Index k, Index threads) {
  const Index words = (k + 31) / 32;
  return in_parallel(frames, 1024, threads, [=](Queue& queue) {
    Buffer<uint32_t> packed(words);
    for (Index frame; queue.take(frame);) {
      std::fill_n(&packed[0], words, 0);
      for (Index bit = 0; bit < k; bit += 8) {  // the product gathers the low bit of each byte
        const uint32_t octet =
            eight_bytes(truth + frame * k + bit, k - bit) * 0x0102040810204080 >> 56;
        packed[bit / 32] |= octet << bit % 32;
      }
      for (Index row = frame * rows; row < (frame + 1) * rows; ++row) {
        int64_t count = 0;
        for (Index word = 0; word < words; ++word)
          count += __builtin_popcount(decisions[row * words + word] ^ packed[word]);
        errors[row] = count;
      }
    }
  });
}
