// Every kernel takes a Worker, and then pointers, integers and doubles packed by launch.py.
#pragma once
#include "base.hpp"

class Worker;

struct Arguments {
  int64_t count;
  void* words[39];  // NVRTC takes a pointer in a parameter to be global, and loads faster from it
};

// What a kernel on the host returns; native.py turns it into an exception.
enum Status { DONE, OUT_OF_MEMORY, WRONG_ARGUMENTS, OUT_OF_BOUNDS, RACE };

template <class T>
struct Unpacked {
  static INLINE T from(void* word) { return (T)word; }
};
template <>
struct Unpacked<double> {
  static INLINE double from(void* word) {
    const int64_t bits = (int64_t)word;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
  }
};

template <auto KERNEL, class Signature = decltype(KERNEL)>
struct Call;

template <auto KERNEL, class... Parameters>
struct Call<KERNEL, void (*)(Worker&, Parameters...)> {
  static constexpr int COUNT = sizeof...(Parameters);
  static_assert(COUNT <= sizeof(Arguments::words) / sizeof(int64_t));

  template <int... I>
  static INLINE void run(Worker& worker, const Arguments& arguments) {
    if constexpr (sizeof...(I) < COUNT) run<I..., sizeof...(I)>(worker, arguments);
    else KERNEL(worker, Unpacked<Parameters>::from(arguments.words[I])...);
  }
};

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif
