// What the fused receiver and a code's decoder give each other, one frame to a lane.
//
// A decoder is made from (worker, frame, tables, its own sizes...), and has:
//   slots()                  the messages that it keeps for one codeword
//   clear(codeword)
//   iterate(codeword, port, round)     which returns the lanes that have converged
#pragma once
#include "layout.hpp"
#include "message.hpp"
#include "weights.hpp"
#include "worker.hpp"

struct Frame {
  const uint32_t* slot_of_sent_bit;  // for each symbol, the bits of every codeword in turn
  const Census* census;              // of each codeword
  Index k, n, bits, codewords;

  INLINE Index symbols() const { return ceiling(n, bits); }
  INLINE Index words() const { return ceiling(k, 32); }
};

// Each lane is at its own iteration, and has that one's weights.
struct Round {
  Weights weights;
  const float* of_edges[LANES];  // an LDPC code's further weights, if it has any
  Ints fresh;                    // the lanes that start a new frame
  bool any_fresh, weighted, feeds_back, keeps_posterior;
  float sure_ratio;
};

// One codeword's messages from the demapper and back to it, and its decisions.
template <int USERS>
struct Port {
  Array<Message<USERS>> channel, feedback;
  Array<Words> signs;
  Array<Vec> posterior;  // P(1) / P(0) of each message bit, or of the XOR of each pair
  bool weighs_feedback;  // if the demapper does not

  // conclude(first, count, use) is a phase that calls use(bit, ratio) on those message bits. Returns
  // the lanes in which every one is beyond doubt.
  template <class Conclude>
  INLINE Ints decide(Index k, const Round& round, Conclude conclude) const {
    const Words low = as_words(splat(1 / round.sure_ratio));
    const bool keeps = round.keeps_posterior && TEAM == 1;
    Words least = ~Words{};
    // A team has more threads than there are words, so it shares out the bits first.
    if (TEAM > 1) conclude(0, k, [&](Index bit, Vec ratio) INLINED { posterior[bit] = ratio; });
    phase(ceiling(k, 32), [&](Index word) INLINED {
      const Index first = 32 * word, count = lesser(32, k - first);
      Words packed = {};
      const auto use = [&](Index bit, Vec ratio) INLINED {
        if (keeps) posterior[bit] = ratio;
        packed = ratio > 1.f ? packed | 1u << (bit & 31) : packed;
        // Positive floats are ordered like their bit patterns: this is small for doubtful bits.
        const Words above_low = as_words(ratio) - low;
        least = above_low < least ? above_low : least;
      };
      if constexpr (TEAM == 1) conclude(first, count, use);
      else
        read_ahead<READ_AHEAD>(
            count, [&](Index i) INLINED { return posterior[first + i]; },
            [&](Index i, Vec ratio) INLINED { use(first + i, ratio); });
      signs[word] = packed;
    });
    least = across_team(least, [](Words a, Words b) INLINED { return a < b ? a : b; });
    return least >= as_words(splat(round.sure_ratio)) - low;
  }
};

template <int USERS>
HOT_LOOP void raise(Array<Message<USERS>> messages, Index count, Vec power) {
  phase<POWERS_AT_ONCE>(
      count, [=](Index slot) INLINED { return messages[slot].logs() * power; },
      [=](Index slot, const Llrs<USERS>& logs) INLINED {
        messages[slot] = Message<USERS>::from_logs(logs);
      });
}
