// One turbo iteration on messages in transmitted order, for a loop whose demapper runs in torch.
// Twin of IterativeLoop.decode, less its last saturation.
#include "turbo.hpp"

// `demapped` and `fed_back` are [frames, n, width]. `before` (null at first) and `after` hold the
// second constituent decoder's extrinsics [frames, k, width]. `llrs` is [frames, k].
KERNEL twrc_turbo_step(const float* demapped, const float* before, const int64_t* positions,
                       const int64_t* permutation, float* llrs, float* fed_back, float* after,
                       Index frames, Index k, Index n, Index users, Index max_log, Index threads) {
  return with_decoder(users, max_log, [&](auto USERS, auto MAX_LOG) {
    using Msg = Message<USERS>;
    constexpr int WIDTH = Msg::VALUES - 1;
    return in_parallel(frames, LANES, threads, [&](Queue& queue) {
      const Slots slots(positions, n, k, n);
      const TurboLayout layout(k, permutation, [&](Index at) { return slots.of_position[at]; });
      Turbo<USERS, MAX_LOG> turbo(layout);
      Buffer<Msg> channel(slots.count), feedback(slots.count);
      Buffer<Vec> rows(std::max(n, k) * WIDTH), totals(slots.count * WIDTH);
      const auto total_of = [&](Index i) { return totals + slots.of_sent_bit[i] * WIDTH; };

      queue.each_group(1, [&](Index first, int count) {
        rows_to_lanes(demapped + first * n * WIDTH, n * WIDTH, count, rows);
        std::fill_n(&totals[0], slots.count * WIDTH, Vec{});
        for (Index i = 0; i < n; ++i)
          for (int v = 0; v < WIDTH; ++v) total_of(i)[v] += rows[i * WIDTH + v];
        for (Index s = 0; s < slots.count; ++s) channel[s] = Msg::from_llrs(totals + s * WIDTH);
        if (before) read_messages<USERS>(before + first * k * WIDTH, k, count, turbo.exchanged);

        turbo.template iterate<true>(channel, feedback, before ? Ints{} : ~Ints{});

        for (Index i = 0; i < n; ++i) {  // a repeated bit also learns from its other copies
          Vec extrinsic[WIDTH];
          feedback[slots.of_sent_bit[i]].to_llrs(extrinsic);
          for (int v = 0; v < WIDTH; ++v)
            rows[i * WIDTH + v] = extrinsic[v] + (total_of(i)[v] - rows[i * WIDTH + v]);
        }
        lanes_to_rows(rows, n * WIDTH, count, fed_back + first * n * WIDTH);
        for (Index bit = 0; bit < k; ++bit) turbo.exchanged[bit].to_llrs(rows + bit * WIDTH);
        lanes_to_rows(rows, k * WIDTH, count, after + first * k * WIDTH);
        for (Index bit = 0; bit < k; ++bit) rows[bit] = vlog(turbo.posterior[bit]);
        lanes_to_rows(rows, k, count, llrs + first * k);
      });
    });
  });
}
