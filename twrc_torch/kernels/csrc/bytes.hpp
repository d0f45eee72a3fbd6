#pragma once
#include "base.hpp"

// Up to eight bytes as one word, the first of them lowest.
INLINE uint64_t eight_bytes(const uint8_t* source, Index available) {
  uint64_t bytes = 0;
  if (available >= 8) memcpy(&bytes, source, 8);
  else
    for (int i = 0; i < available; ++i) bytes |= uint64_t(source[i]) << 8 * i;
  return bytes;
}
