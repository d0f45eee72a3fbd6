// The SOMAP of whole frames and its gradient, one frame to a lane. Messages are [codewords, n].
#pragma once
#include "scaling.hpp"
#include "somap.hpp"
#include "step.hpp"

template <int USERS>
class FrameMapper {
  using Log = Llrs<USERS>;
  const Index n, codewords, bits, symbols;  // `bits` are those of one codeword in a symbol
  const SymbolRoom<USERS> room;
  const Array<Vec> metrics, of_metrics;
  const Array<Message<USERS>> priors;

  // Calls body(symbol, its number, place). place(bit) is where that bit's messages lie, or negative
  // for the zeros that fill the last symbol.
  template <class Body>
  INLINE void each_symbol(Array<Log> returned, Vec weight, bool is_fed, Body body) const {
    const FrameMapper self = *this;  // a copy, which no store can alias
    phase(self.codewords * self.n, [&](Index i) INLINED {
      self.priors[i] = is_fed ? message_of(returned[i] * weight) : Message<USERS>::neutral();
    });
    self.room.with_size([&](auto fixed) INLINED {
      phase(self.symbols, [&](Index symbol) INLINED {
        const auto place = [&](int bit) INLINED {
          const bool is_second = bit >= self.bits;
          const Index i = (symbol - is_second) * self.bits + bit;
          return i < self.n ? is_second * self.n + i : -1;
        };
        const auto weights_of = [&](int bit) INLINED {
          const Index at = place(bit);
          return (at < 0 ? Message<USERS>::neutral() : self.priors[at]).unit_weights();
        };
        const Array<Vec> own = self.metrics + symbol * self.room.classes;
        body(Symbol<USERS, decltype(fixed){}, false>(self.room, own, weights_of), symbol, place);
      });
    });
  }

 public:
  INLINE FrameMapper(Worker& worker, Index n, Index bits, Index codewords)
      : n(n), codewords(codewords), bits(bits), symbols(ceiling(n, bits)),
        room(worker, codewords * bits),
        metrics(worker.array<Vec>(symbols * room.classes)),
        of_metrics(worker.array<Vec>(symbols * room.classes)),
        priors(worker.array<Message<USERS>>(codewords * n)) {}

  INLINE void load(const float* all_metrics, Index first, int count) const {
    read_frames(all_metrics, symbols * room.classes, first, count, metrics);
    read_frames(nullptr, symbols * room.classes, first, count, of_metrics);
    const int padding = padding_mask<USERS>(n, bits, codewords);
    phase(symbols, [&](Index symbol) INLINED {
      Array<Vec> own = metrics + symbol * room.classes;
      for (int c = 0; c < room.classes && symbol + 1 == symbols; ++c)
        if (c & padding) own[c] = splat(IMPOSSIBLE);
      to_probabilities<false>(own, room.classes);
    });
  }

  INLINE void store_gradient(Index first, int count, float* out) const {
    write_frames(of_metrics, symbols * room.classes, first, count, out);
  }

  // The priors are what was `returned` with that weight or, unless it `is_fed`, zero.
  HOT_LOOP void demap(Array<Log> returned, Vec weight, bool is_fed, Array<Log> out) const {
    each_symbol(returned, weight, is_fed, [=](auto symbol, Index, auto place) INLINED {
      symbol.demap(LLR_LIMIT, [&](int bit, const Log& message) INLINED {
        if (place(bit) >= 0) out[place(bit)] = message;
      });
    });
  }

  // Replaces the gradient of the messages by that of the priors.
  HOT_LOOP void differentiate(Array<Log> returned, Vec weight, bool is_fed,
                              Array<Log> of_messages) const {
    const Array<Vec> of_metrics = this->of_metrics;
    const Index classes = room.classes;
    each_symbol(returned, weight, is_fed, [=](auto symbol, Index number, auto place) INLINED {
      symbol.differentiate(
          LLR_LIMIT,
          [&](int bit) INLINED { return place(bit) < 0 ? Log{} : of_messages[place(bit)]; },
          of_metrics + number * classes,
          [&](int bit, const auto& of_weights) INLINED {
            if (place(bit) < 0) return;
            of_messages[place(bit)] = is_fed ? Log{}.through_log_weights(of_weights) : Log{};
          });
    });
  }
};
