// A thread that works on its frames alone, as a team of one. team/teamwork.hpp explains each name.
#pragma once
#include "base.hpp"

constexpr int TEAM = 1;

INLINE int rank() { return 0; }
INLINE void barrier() {}

template <class T>
INLINE T& watched(T& item) {
  return item;
}

template <class T, class Combine>
INLINE T across_team(T own, Combine) {
  return own;
}
