// Fibers that take turns, each with numbers in its registers. Exits with 0 if none lost any.
#include "fibers.hpp"

constexpr int COUNT = 3, TURNS = 100;
static Fiber scheduler, fibers[COUNT];
static char stacks[COUNT][1 << 16];
static int running;
static double totals[COUNT];

static void count() {
  const int own = running;
  double sum = 0;
  for (int turn = 1; turn <= TURNS; ++turn) {
    sum += turn * (own + 0.5);
    switch_fibers(&fibers[own], &scheduler);
  }
  totals[own] = sum;
  while (true) switch_fibers(&fibers[own], &scheduler);
}

int main() {
  for (int i = 0; i < COUNT; ++i) fibers[i] = Fiber::fresh(stacks[i] + sizeof stacks[i], count);
  for (int turn = 0; turn <= TURNS; ++turn)
    for (running = 0; running < COUNT; ++running) switch_fibers(&scheduler, &fibers[running]);
  for (int i = 0; i < COUNT; ++i)
    if (totals[i] != TURNS * (TURNS + 1) / 2 * (i + 0.5)) return 1;
}
