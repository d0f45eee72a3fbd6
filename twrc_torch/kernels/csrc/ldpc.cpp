// An LDPC code outside the fused loop: its encoder, and sum-product from and to LLRs.
#include "tanner.hpp"

// Runs the steps of coding/parity_checks.py. Each bit of a word belongs to another frame.
INLINE void ldpc_encode(Worker& worker, const uint8_t* messages, const int32_t* places,
                        const int32_t* program, uint8_t* codewords, Index size, Index k,
                        Index length, Index cells) {
  constexpr int FRAMES = LANES == 1 ? 4 : 32;  // a GPU wants many threads
  const Array<uint32_t> cell = whiteboard<uint32_t>(worker, cells);
  worker.each_group<FRAMES>(1, [&](Index first, int count) INLINED {
    fill(cell, cells, 0u);
    for (int frame = 0; frame < count; ++frame)
      phase(k, [&](Index i) INLINED {
        cell[within(places[i], cells)] |= uint32_t(messages[(first + frame) * k + i]) << frame;
      });
    once([&]() INLINED {
      uint32_t sum = 0;
      read_ahead<READ_AHEAD>(
          size, [&](Index at) INLINED { return program[at]; },
          [&](Index, Index step) INLINED {
            if (step >= 0) sum ^= cell[within(step, cells)];
            else cell[within(~step, cells)] = sum, sum = 0;
          });
    });
    for (int frame = 0; frame < count; ++frame)
      phase(lesser(length, cells), [&](Index i) INLINED {
        codewords[(first + frame) * length + i] = cell[i] >> frame & 1;
      });
  });
}

// `state` (null at first) and `next_state` (null if it is not wanted) are [frames, edges].
INLINE void sum_product(Worker& worker, const float* llrs, const float* state, const int32_t* packed,
                        float* extrinsics, float* next_state, bool* satisfied, Index iterations,
                        Index length, Index checks, Index edges, Index widest) {
  const SumProduct decoder(worker, {packed, length, checks, edges, widest}, 1);
  const auto channel = worker.array<Message<1>>(length);
  const auto ratio_of = [](Vec llr) INLINED { return message_of(Llrs<1>{{llr}}).ratio; };
  const auto ignore = [](Index, Message<1>) INLINED {};
  worker.each_group(1, [&](Index first, int count) INLINED {
    const auto write_logs = [&](Array<Vec> ratios, Index size, float* rows) INLINED {
      phase(size, [&](Index i) INLINED { ratios[i] = vlog(ratios[i]); });
      lanes_to_rows(ratios, size, count, rows + first * size);
    };
    rows_to_lanes(llrs + first * length, length, count, channel);
    phase(length, [&](Index bit) INLINED { channel[bit].ratio = ratio_of(channel[bit].ratio); });
    if (state) {
      rows_to_lanes(state + first * edges, edges, count, decoder.messages);
      phase(edges, [&](Index i) INLINED { decoder.messages[i] = ratio_of(decoder.messages[i]); });
      decoder.sum_messages(ignore);
    } else {
      decoder.clear();
    }
    UNROLL_BY(1) for (Index i = 0; i < iterations; ++i) decoder.iterate(channel, Ints{}, ignore);
    const Ints valid = decoder.satisfied(channel);
    phase(count, [&](Index lane) INLINED { satisfied[first + lane] = lane_of(valid, lane); });
    write_logs(decoder.sums, length, extrinsics);
    if (next_state) write_logs(decoder.messages, edges, next_state);
  });
}

TEAM_KERNEL(ldpc_encode, ldpc_encode)
TEAM_KERNEL(sum_product, sum_product)
