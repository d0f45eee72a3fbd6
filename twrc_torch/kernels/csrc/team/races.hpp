// Finds races in the emulator, in whatever order the threads run: memory that two threads touch
// between one barrier and the next must not change in that time.
#pragma once
#include <cstdlib>
#include <memory>

#include "base.hpp"

// Watches memory in units of a byte or of a word.
template <class Unit>
class RaceDetector {
  static constexpr uint32_t NOBODY = 0, SEVERAL = ~0u;
  struct Record {
    uint32_t interval, thread;
    uint32_t next_shared;  // links the units that several threads have touched, counting from 1
    Unit at_first;
  };
  struct Free {
    void operator()(Record* memory) const { std::free(memory); }
  };
  const Unit* const memory;
  const size_t units;
  const std::unique_ptr<Record[], Free> records;  // whose pages cost nothing until they are touched
  uint32_t interval = 1, last_shared = NOBODY;

 public:
  RaceDetector(const void* memory, size_t bytes)
      : memory(static_cast<const Unit*>(memory)), units(bytes / sizeof(Unit)),
        records(static_cast<Record*>(std::calloc(units + 1, sizeof(Record)))) {}

  bool is_ready() const { return records != nullptr; }

  // Before a thread reads or writes. Other memory than its own is ignored.
  void touch(const void* address, size_t bytes, uint32_t thread) {
    const size_t first = (uintptr_t(address) - uintptr_t(memory)) / sizeof(Unit);
    const size_t end = first + bytes / sizeof(Unit);
    if (first >= units || (is_known(first, thread) && is_known(end - 1, thread))) return;
    for (size_t i = first; i < end; ++i) {
      Record& record = records[i];
      if (record.interval != interval) {
        record = {interval, thread, NOBODY, value(i)};
      } else if (record.thread != thread && record.thread != SEVERAL) {
        record.thread = SEVERAL, record.next_shared = last_shared;
        last_shared = uint32_t(i + 1);
      }
    }
  }

  // At a barrier. Starts a new interval.
  bool found_race() {
    bool changed = false;
    for (; last_shared != NOBODY; last_shared = records[last_shared - 1].next_shared)
      changed |= records[last_shared - 1].at_first != value(last_shared - 1);
    ++interval;
    return changed;
  }

 private:
  // Whether that thread's touch would be no news. Both ends of an item are taken to speak for it.
  bool is_known(size_t i, uint32_t thread) const {
    const Record& record = records[i];
    return record.interval == interval && (record.thread == thread || record.thread == SEVERAL);
  }

  Unit value(size_t i) const {
    Unit unit;
    memcpy(&unit, memory + i, sizeof unit);
    return unit;
  }
};

// Items are watched by the word, but for those so small that neighbours share one.
class WatchedMemory {
  RaceDetector<uint32_t> words;
  RaceDetector<uint8_t> bytes;

 public:
  // Fills it with NaNs, so that reading what was never written shows too.
  WatchedMemory(void* memory, size_t size) : words(memory, size), bytes(memory, size) {
    if (size) memset(memory, 0xff, size);
  }

  bool is_ready() const { return words.is_ready() && bytes.is_ready(); }
  bool found_race() { return int(words.found_race()) + bytes.found_race(); }

  void touch(const void* address, size_t size, uint32_t thread) {
    if (size % sizeof(uint32_t)) bytes.touch(address, size, thread);
    else words.touch(address, size, thread);
  }
};
