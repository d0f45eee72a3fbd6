// One step of the chain's SOMAP, for a loop that runs in torch.
#include "propagation.hpp"

// `v` is [frames, symbols, terminals, mu], and the tones have M in place of mu. The state comes in
// as `pull`, `precision` and `doubt`, and goes out by the three pointers after the tones.
INLINE void chain_step(Worker& worker, CHAINED_PARAMETERS, const float* v, const float* pull,
                       const float* precision, const float* doubt, float* tones, float* next_pull,
                       float* next_precision, float* next_doubt, Index rows, Index symbols,
                       Index terminals, Index mu) {
  ChainMapper mapper(worker, CHAINED_ARGUMENTS, symbols * mu, mu, terminals);
  const Index items = symbols * terminals;
  worker.each_group(1, [&](Index first, int count) INLINED {
    for (int lane = 0; lane < count; ++lane) mapper.follow(lane, first + lane);
    rows_to_lanes(v + first * items * mu, items * mu, count, mapper.llrs);
    rows_to_lanes(pull + 2 * first * items, items, count, mapper.pulls);
    rows_to_lanes(precision + first * items, items, count, mapper.precisions);
    mapper.doubt = vmax(load(doubt + first, count), splat(1.f));
    mapper.pass();
    lanes_to_rows(mapper.levels, items << mu, count, tones + (first * items << mu));
    lanes_to_rows(mapper.pulls, items, count, next_pull + 2 * first * items);
    lanes_to_rows(mapper.precisions, items, count, next_precision + first * items);
    once([&]() INLINED { store(next_doubt + first, mapper.doubt, count); });
  });
}

TEAM_KERNEL(chain_step, chain_step)
