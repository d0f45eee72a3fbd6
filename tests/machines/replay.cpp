// replay LIBRARY FUNCTION FILE: calls a kernel of a Windows library on the arguments in a file.
//
// The file holds 64-bit words: the items, the number of arguments, and for each either 0 and its
// value, or a size in bytes and that much memory. The memory is written back.
#include <windows.h>

#include <fstream>
#include <vector>

#include "arguments.hpp"

int main(int, char** words) {
  std::fstream file(words[3], std::ios::in | std::ios::out | std::ios::binary | std::ios::ate);
  std::vector<int64_t> stored(file.tellg() / 8);
  file.seekg(0).read(reinterpret_cast<char*>(stored.data()), 8 * stored.size());
  Arguments arguments{stored[1], {}};
  int64_t* at = &stored[2];
  for (int i = 0; i < arguments.count; ++i) {
    const int64_t bytes = *at++;
    arguments.words[i] = bytes ? at : reinterpret_cast<void*>(*at);
    at += bytes ? bytes / 8 : 1;
  }
  using Kernel = int (*)(const Arguments*, Index, Index);
  const auto kernel = reinterpret_cast<Kernel>(GetProcAddress(LoadLibraryA(words[1]), words[2]));
  const int status = kernel(&arguments, stored[0], 2);
  file.seekp(0).write(reinterpret_cast<char*>(stored.data()), 8 * stored.size());
  return status;
}
