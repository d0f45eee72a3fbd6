// A fixed number of turbo iterations, from channel LLRs to a posteriori LLRs.
#include "turbo.hpp"

template <bool MAX_LOG>
INLINE void turbo_decode(Worker& worker, const float* llrs, const Slots* steps, float* out,
                         Index iterations, Index k) {
  const Index length = codeword_length(k);
  const Turbo<1, MAX_LOG> turbo(worker, k, steps);
  const auto channel = worker.array<Message<1>>(FIRST_SLOT + length);
  const auto codeword = channel + FIRST_SLOT;
  const auto posterior = worker.array<Vec>(k);
  worker.each_group(1, [&](Index first, int count) INLINED {
    rows_to_lanes(llrs + first * length, length, count, codeword);
    phase<POWERS_AT_ONCE>(
        length, [&](Index i) INLINED { return Llrs<1>{{codeword[i].ratio}}; },
        [&](Index i, Llrs<1> llr) INLINED { codeword[i] = message_of(llr); });
    turbo.clear();
    UNROLL_BY(1) for (Index left = 2 * iterations; left > 0; --left)
      turbo.template half_iteration<false>(left % 2, channel, {}, left > 1);
    turbo.template conclude<false>(
        0, k, channel, {}, [&](Index bit, Vec ratio) INLINED { posterior[bit] = vlog(ratio); });
    lanes_to_rows(posterior, k, count, out + first * k);
  });
}

TEAM_KERNEL(turbo_decode_log_map, turbo_decode<false>)
TEAM_KERNEL(turbo_decode_max_log, turbo_decode<true>)
