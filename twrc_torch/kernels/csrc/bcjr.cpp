// One BCJR pass from LLRs to LLRs.
#include "trellis.hpp"

KERNEL twrc_bcjr(const float* systematic, const float* parity, float* systematic_out,
                 float* parity_out, Index frames, Index steps, Index users, Index max_log,
                 Index threads) {
  return with_decoder(users, max_log, [&](auto USERS, auto MAX_LOG) {
    using T = Trellis<USERS, MAX_LOG>;
    constexpr int WIDTH = T::VALUES - 1;
    const Index row = steps * WIDTH;
    return in_parallel(frames, LANES, threads, [&](Queue& queue) {
      Buffer<typename T::Msg> inputs(steps), parities(steps);
      Buffer<typename T::States> alphas(steps + 1);
      Buffer<Vec> input_llrs(row), parity_llrs(row);
      queue.each_group(1, [&](Index first, int count) {
        read_messages<USERS>(systematic + first * row, steps, count, inputs);
        read_messages<USERS>(parity + first * row, steps, count, parities);
        T::decode(
            steps, alphas, MAX_OUTPUT_RATIO,
            [&](Index t) INLINED { return typename T::Inputs{inputs[t], parities[t]}; },
            [&](Index t, const auto&, const auto& out) INLINED {
              out.systematic.to_llrs(input_llrs + t * WIDTH);
              out.parity.to_llrs(parity_llrs + t * WIDTH);
            });
        lanes_to_rows(input_llrs, row, count, systematic_out + first * row);
        lanes_to_rows(parity_llrs, row, count, parity_out + first * row);
      });
    });
  });
}
