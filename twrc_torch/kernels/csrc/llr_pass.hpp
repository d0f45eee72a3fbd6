// One BCJR pass whose outputs are LLRs.
#pragma once
#include "recursions.hpp"

// An output past the limit is only known to be past it.
template <int USERS, bool MAX_LOG>
HOT_LOOP void decode_llrs(const Recursions<USERS, MAX_LOG>& recursions,
                          Array<typename Trellis<USERS, MAX_LOG>::Inputs> inputs,
                          Array<Llrs<USERS>> systematic, Array<Llrs<USERS>> parity) {
  const auto read = [=](Index t) INLINED { return inputs[t]; };
  recursions.decode(MAX_OUTPUT_RATIO, read, read, [=](Index t, const auto& out) INLINED {
    systematic[t] = llrs_of(out.systematic);
    parity[t] = llrs_of(out.parity);
  });
}
