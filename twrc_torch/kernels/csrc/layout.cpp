// Fills the tables of layout.hpp. With no `positions`, the whole codeword is sent in order.
#include "layout.hpp"

#include "worker.hpp"

constexpr uint16_t UNNUMBERED = 0xffff;

INLINE void turbo_layout(Worker& worker, const int64_t* positions, const int64_t* permutation,
                         Slots* steps, uint32_t* slot_of_sent_bit, Census* census, Index k, Index n,
                         Index padded) {
  const Index length = codeword_length(k);
  const Array<uint16_t> slot_of = worker.array<uint16_t>(length);
  const auto position = [&](Index i) INLINED {
    return positions ? within(positions[i], length) : i;
  };
  worker.each_group<1>(1, [&](Index, int) INLINED {
    fill(slot_of, length, PUNCTURED_SLOT);
    read_ahead<READ_AHEAD>(n, position, [&](Index, Index at) INLINED { slot_of[at] = UNNUMBERED; });
    uint16_t slots = FIRST_SLOT;
    const auto number = [&](Index count, Index stride) INLINED {
      read_ahead<READ_AHEAD>(
          count, [&](Index i) INLINED { return slot_of[i * stride]; },
          [&](Index i, uint16_t slot) INLINED {
            if (slot == UNNUMBERED) slot_of[i * stride] = slots++;
          });
      return slots;
    };
    const uint16_t message_slots = number(positions ? k : 0, 3);
    number(length, 1);
    *census = {slots, message_slots, slots - FIRST_SLOT < n};
    read_ahead<READ_AHEAD>(
        n, [&](Index i) INLINED { return slot_of[position(i)]; },
        [&](Index i, uint16_t slot) INLINED { slot_of_sent_bit[i] = slot; });
    fill(slot_of_sent_bit + n, padded - n, PADDING_SLOT);
    for (int half = 0; half < 2; ++half)
      read_ahead<READ_AHEAD>(
          k + TAIL,
          [&](Index t) INLINED {
            const Place place = place_of(half, t, k, permutation);
            return Slots{uint16_t(place.bit), slot_of[place.systematic], slot_of[place.parity]};
          },
          [&](Index t, Slots step) INLINED { steps[half * (k + TAIL) + t] = step; });
  });
}

KERNEL(turbo_layout, turbo_layout)
