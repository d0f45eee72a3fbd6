// Fills the tables of layout.hpp. With no `positions`, the whole codeword is sent in order.
#include "layout.hpp"

#include "sharing.hpp"

constexpr uint16_t UNNUMBERED = 0xffff;

INLINE void turbo_layout(Worker& worker, const int64_t* positions, const int64_t* permutation,
                         Slots* steps, uint32_t* slot_of_sent_bit, Census* census, Index k, Index n,
                         Index padded) {
  const Index length = codeword_length(k);
  const Array<uint16_t> slot_of = whiteboard<uint16_t>(worker, length);
  const auto position = [&](Index i) INLINED {
    return positions ? within(positions[i], length) : i;
  };
  worker.each_group<1>(1, [&](Index, int) INLINED {
    fill(slot_of, length, PUNCTURED_SLOT);
    phase<READ_AHEAD>(n, position,
                      [&](Index, Index at) INLINED { contested(slot_of, at) = UNNUMBERED; });
    uint16_t slots = FIRST_SLOT;
    // Each thread numbers a stretch of positions, once it knows how many come before them.
    const auto number = [&](Index count, Index stride) INLINED {
      const Index stretch = ceiling(count, TEAM), first = rank() * stretch;
      const auto each_unnumbered = [&](auto use) INLINED {
        phase(TEAM, [&](Index) INLINED {
          for (Index i = first; i < lesser(first + stretch, count); ++i)
            if (slot_of[i * stride] == UNNUMBERED) use(slot_of[i * stride]);
        });
      };
      int own = 0;
      each_unnumbered([&](uint16_t) INLINED { ++own; });
      uint16_t next = slots + sum_of_earlier(own);
      each_unnumbered([&](uint16_t& slot) INLINED { slot = next++; });
      return slots += team_sum(own);
    };
    const uint16_t message_slots = number(positions ? k : 0, 3);
    number(length, 1);
    once([&]() INLINED { *census = {slots, message_slots, slots - FIRST_SLOT < n}; });
    phase<READ_AHEAD>(
        n, [&](Index i) INLINED { return slot_of[position(i)]; },
        [&](Index i, uint16_t slot) INLINED { slot_of_sent_bit[i] = slot; });
    fill(slot_of_sent_bit + n, padded - n, PADDING_SLOT);
    for (int half = 0; half < 2; ++half)
      phase<READ_AHEAD>(
          k + TAIL,
          [&](Index t) INLINED {
            const Place place = place_of(half, t, k, permutation);
            return Slots{uint16_t(place.bit), slot_of[place.systematic], slot_of[place.parity]};
          },
          [&](Index t, Slots step) INLINED { steps[half * (k + TAIL) + t] = step; });
  });
}

TEAM_KERNEL(turbo_layout, turbo_layout)
