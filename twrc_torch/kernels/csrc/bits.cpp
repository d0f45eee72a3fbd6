// Work on hard bits: the transmitter, and counting errors.
#include "runtime.hpp"

// Each bit of a byte belongs to another frame, so eight frames are encoded at once.
static void encode(const uint8_t* message, const int64_t* permutation, Index k, uint8_t* codeword) {
  for (int half = 0; half < 2; ++half) {
    uint8_t newest = 0, middle = 0, oldest = 0;
    const auto step = [&](uint8_t input) {
      const uint8_t fed = input ^ middle ^ oldest, parity = fed ^ newest ^ oldest;
      oldest = middle, middle = newest, newest = fed;
      return parity;
    };
    for (Index t = 0; t < k; ++t) codeword[3 * t + 1 + half] = step(message[half ? permutation[t] : t]);
    for (uint8_t* tail = codeword + 3 * k + 6 * half; tail < codeword + 3 * k + 6 * half + 6; tail += 2) {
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
    std::vector<uint8_t> message(k), codeword(3 * k + 12);
    std::vector<uint64_t> spread(256), packed(symbols);  // a frame to a byte, not to a bit
    for (int byte = 0; byte < 256; ++byte)
      for (int frame = 0; frame < 8; ++frame) spread[byte] |= uint64_t(byte >> frame & 1) << 8 * frame;
    for (Index first; queue.take(first, 8);) {
      const int count = int(std::min<Index>(8, frames - first));
      const uint8_t* const source = messages + first * k;
      for (Index t = 0; t < k; ++t) {
        uint8_t sliced = 0;
        for (int frame = 0; frame < count; ++frame) sliced |= source[frame * k + t] << frame;
        message[t] = sliced;
      }
      encode(message.data(), permutation, k, codeword.data());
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
      for (Index word = 0; word < words; ++word) {
        uint32_t value = 0;
        for (Index bit = std::min(k, 32 * word + 32) - 1; bit >= 32 * word; --bit)
          value = value << 1 | truth[frame * k + bit];
        packed[word] = value;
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
