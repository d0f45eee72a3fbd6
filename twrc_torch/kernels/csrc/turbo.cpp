// A fixed number of turbo iterations, from channel LLRs to a posteriori LLRs.
#include "turbo.hpp"

template <bool MAX_LOG>
static void decode(Queue& queue, const TurboLayout& layout, const float* llrs, float* out,
                   Index iterations) {
  const Index k = layout.k, length = 3 * k + 12;
  Turbo<1, MAX_LOG> turbo(layout);
  Buffer<Message<1>> channel(length);
  queue.each_group(1, [&](Index first, int count) {
    read_messages<1>(llrs + first * length, length, count, channel);
    Ints fresh = ~Ints{};
    for (Index i = 1; i < iterations; ++i, fresh = Ints{})
      turbo.template iterate<false, false>(channel, nullptr, fresh);
    turbo.template iterate<false>(channel, nullptr, fresh);
    for (Index bit = 0; bit < k; ++bit) turbo.posterior[bit] = vlog(turbo.posterior[bit]);
    lanes_to_rows(turbo.posterior, k, count, out + first * k);
  });
}

KERNEL twrc_turbo_decode(const float* llrs, const int64_t* permutation, float* out, Index frames,
                         Index k, Index iterations, Index max_log, Index threads) {
  return in_parallel(frames, LANES, threads, [&](Queue& queue) {
    const TurboLayout layout(k, permutation, [](Index position) { return int32_t(position); });
    (max_log ? decode<true> : decode<false>)(queue, layout, llrs, out, iterations);
  });
}
