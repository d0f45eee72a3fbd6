// Where a turbo decoder finds its inputs.
#pragma once
#include "base.hpp"

constexpr int TAIL = 3;  // steps that end each constituent code

INLINE Index codeword_length(Index k) { return 3 * k + 4 * TAIL; }

// A step of a constituent decoder: its bit, and the codeword positions of its two inputs. The tail
// steps of both decoders number their bits from k on.
struct Place {
  Index bit, systematic, parity;
};

INLINE Place place_of(int half, Index t, Index k, const int64_t* permutation) {
  const bool tail = t >= k;
  const Index permuted = within(permutation[tail ? 0 : t], k);  // a branch would hold up the load
  const Index bit = tail ? t + TAIL * half : half ? permuted : t;
  const Index systematic = tail ? k + 2 * bit : 3 * bit;
  return {bit, systematic, tail ? systematic + 1 : 3 * t + 1 + half};
}

// The fused loops keep a message only for the positions that were sent, each in a slot. All
// punctured bits share one slot, as do the bits that pad the last symbol.
constexpr int PUNCTURED_SLOT = 0, PADDING_SLOT = 1, FIRST_SLOT = 2;

struct alignas(8) Slots {  // a Place, with slots for positions
  uint16_t bit, systematic, parity;
};

struct Census {
  uint16_t slots, message_slots, has_repeats;  // the slots of the k message bits come first
};
