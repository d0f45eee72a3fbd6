// Emulates a team: each thread in turn runs as a fiber up to the next barrier.
#pragma once
#include <new>

#include "fibers.hpp"
#include "races.hpp"
// Last, since its macros would break the standard headers.
#include "emulated.hpp"

struct EmulatedTeam {
  struct Shared {
    alignas(16) char whiteboard[WHITEBOARD_BYTES];
    Notes notes;
  } shared;
  WatchedMemory of_shared, of_scratch;
  const Emulation& emulation;
  void (*call)(void*);
  void* thread;
  Fiber scheduler, fibers[TEAM];
  int stop = 0;  // the line of the barrier at which a thread has stopped, or 0 at its end
  bool trapped = false;

  EmulatedTeam(char* scratch, Index bytes, const Emulation& emulation)
      : of_shared(&shared, sizeof shared), of_scratch(scratch, bytes), emulation(emulation) {}

  void pause(int line) { stop = line, switch_fibers(&fibers[threadIdx.x], &scheduler); }

  Status run(char* stacks, size_t stack_bytes, void (*start)()) {
    if (!stacks || !of_shared.is_ready() || !of_scratch.is_ready()) return OUT_OF_MEMORY;
    for (int i = 0; i < TEAM; ++i) fibers[i] = Fiber::fresh(stacks + (i + 1) * stack_bytes, start);
    do {
      int first_stop = 0;
      bool together = true;
      for (threadIdx.x = 0; threadIdx.x < TEAM; ++threadIdx.x) {
        switch_fibers(&scheduler, &fibers[threadIdx.x]);
        if (trapped) return OUT_OF_BOUNDS;
        if (threadIdx.x == 0) first_stop = stop;
        together &= stop == first_stop;
      }
      if (!together || of_shared.found_race() || of_scratch.found_race()) return RACE;
    } while (stop);
    return DONE;
  }
};

inline thread_local EmulatedTeam* running_team;

INLINE Notes& notes() { return running_team->shared.notes; }
INLINE char* whiteboard_memory() { return running_team->shared.whiteboard; }

INLINE void barrier(int line = __builtin_LINE()) {
  if (line != running_team->emulation.skipped_barrier) running_team->pause(line);
}

OUTLINED inline void touch(const void* address, size_t bytes) {
  running_team->of_shared.touch(address, bytes, threadIdx.x);
  running_team->of_scratch.touch(address, bytes, threadIdx.x);
}

template <class T>
INLINE T& watched(T& item) {
  touch(&item, sizeof item);
  return item;
}

[[noreturn]] inline void __trap() noexcept {
  running_team->trapped = true;
  while (true) running_team->pause(0);
}

inline Status run_team(char* scratch, Index bytes, Emulation& emulation, void (*call)(void*),
                       void* thread) {
  constexpr size_t STACK_BYTES = (256 << 10) + 320;  // uneven, or all would share a few cache lines
  static thread_local std::unique_ptr<char[]> stacks;
  if (!stacks) stacks.reset(new (std::nothrow) char[TEAM * STACK_BYTES]);
  if (blockDim.x != TEAM) return WRONG_ARGUMENTS;
  EmulatedTeam team(scratch + blockIdx.x * bytes, bytes, emulation);
  running_team = &team, team.call = call, team.thread = thread;
  const Status status = team.run(stacks.get(), STACK_BYTES, [] {
    running_team->call(running_team->thread);
    while (true) running_team->pause(0);
  });
  if (status != DONE) stacks.reset();  // AddressSanitizer would remember the abandoned calls
  return status;
}

template <class Thread>
Status run_block(char* scratch, Index bytes, Emulation& emulation, Thread thread) {
  const auto call = [](void* own) { (*static_cast<Thread*>(own))(); };
  return run_team(scratch, bytes, emulation, call, &thread);
}
