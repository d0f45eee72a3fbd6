// Reads the pieces of the frames in the lanes. They are too many to copy into a lane as a frame
// comes in, so a CPU turns each into vectors just before its use, and a GPU reads it where it is.
#pragma once
#include "complex.hpp"
#include "sharing.hpp"

using LaneFrames = Local<Index, LANES>;

// The fields of `Pieces`, and their sizes. Scores of width 1 are shared by all pairs of tones.
struct Pieces {
  const float *correlations, *overlaps, *energies, *scores;
  Index overlap_rows, energy_rows, score_width;
};

template <class T>
constexpr int FLOATS_IN = sizeof(T) / sizeof(Vec);

using LaneRows = Local<const float*, LANES>;

INLINE LaneRows rows_of(const float* all, const LaneFrames& frames, Index stride) {
  LaneRows rows;
  UNROLL for (int lane = 0; lane < LANES; ++lane) rows[lane] = all + frames[lane] * stride;
  return rows;
}

// `size` floats of each lane's row, from `offset` on.
INLINE void gather(const LaneRows& rows, Index offset, Index size, Vec* out) {
  for (Index at = 0; at < size; at += LANES) {
    const int count = int(lesser(LANES, size - at));
    Vec tile[LANES];
    UNROLL for (int lane = 0; lane < LANES; ++lane) tile[lane] = load(rows[lane] + offset + at, count);
    transposed(tile);
    UNROLL for (int i = 0; i < LANES; ++i)
      if (i < count) out[at + i] = tile[i];
  }
}

OUTLINED inline void gather_many(const LaneRows& rows, Index offset, Index size, Vec* out) {
  gather(rows, offset, size, out);
}

// Each lane's row of a tensor [frames, length].
template <class T>
INLINE void to_lanes(const float* all, const LaneFrames& frames, Index length, Array<T> out) {
  const Index size = length * FLOATS_IN<T>;
  if constexpr (LANES == 1) rows_to_lanes(all + frames[0] * size, length, 1, out);
  else gather_many(rows_of(all, frames, size), 0, size, reinterpret_cast<Vec*>(&out[0]));
}

// One field of the pieces, [frames, held_rows, 2, width].
template <class T>
class Terms {
  static constexpr Index AHEAD = 6;  // pieces
  const float* const all;
  const Index held_rows, width;
  const Array<T> staged;  // [2 directions, 2 pieces, width]
  LaneRows rows;

  INLINE Vec* room(int way, Index piece) const {
    return reinterpret_cast<Vec*>(&staged[(2 * way + (piece & 1)) * width]);
  }

 public:
  INLINE Terms(Worker& worker, const float* all, Index held_rows, Index width)
      : all(all), held_rows(held_rows), width(width), staged(worker.array<T>(4 * width)) {}

  // A row that all share is fetched now, once.
  INLINE void follow(const LaneFrames& frames) {
    rows = rows_of(all, frames, 2 * held_rows * width * FLOATS_IN<T>);
    for (int way = 0; way < 2 && LANES > 1 && held_rows == 1; ++way)
      gather_many(rows, 0, 2 * width * FLOATS_IN<T>, room(way, 0));
  }

  // KNOWN_WIDTH is the width, or 0.
  template <int KNOWN_WIDTH = 0>
  INLINE void fetch(int way, Index piece) const {
    if (LANES == 1 || held_rows == 1) return;
    const Index size = (KNOWN_WIDTH ? KNOWN_WIDTH : width) * FLOATS_IN<T>;
    if constexpr (KNOWN_WIDTH == 0) return gather_many(rows, piece * size, size, room(way, piece));
    gather(rows, piece * size, size, room(way, piece));
    const Index later = within(piece + (way ? -AHEAD : AHEAD), 2 * held_rows) * size;
    UNROLL for (int lane = 0; lane < LANES; ++lane) prefetch_floats(rows[lane] + later);
  }

  INLINE T at(int way, Index piece, int i) const {
    if constexpr (LANES > 1) {
      return staged[(2 * way + (piece & 1)) * width + i];
    } else {
      const Index place = (held_rows > 1 ? piece : piece & 1) * width + i;
      if constexpr (FLOATS_IN<T> == 1) return load(rows[0] + place, 1);
      else return T{load(rows[0] + 2 * place, 1), load(rows[0] + 2 * place + 1, 1)};
    }
  }
};
