// A libcuda that checks how it is called, and hands each launch to the emulator.
#include <dlfcn.h>

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <string>

enum { SUCCESS = 0, INVALID_VALUE = 1, INVALID_IMAGE = 200, INVALID_CONTEXT = 201, FAILED = 719 };
constexpr int KERNEL_EXEC_TIMEOUT = 17;
static int primary;
static thread_local int depth;

extern "C" {
int cuInit(unsigned flags) { return flags ? INVALID_VALUE : SUCCESS; }
int cuDeviceGet(int* device, int ordinal) { return *device = ordinal, SUCCESS; }
int cuDeviceGetAttribute(int* value, int attribute, int device) {
  return *value = 1, attribute == KERNEL_EXEC_TIMEOUT && device == 1 ? SUCCESS : INVALID_VALUE;
}
int cuDevicePrimaryCtxRetain(void** context, int device) {
  return *context = &primary, device == 1 ? SUCCESS : INVALID_VALUE;
}
int cuCtxPushCurrent(void* context) { return context == &primary && !depth++ ? SUCCESS : FAILED; }
int cuCtxPopCurrent(void** context) { return *context = &primary, --depth, SUCCESS; }
int cuModuleLoadData(void** module, const void* image) {
  *module = &primary;
  return !depth ? INVALID_CONTEXT : memcmp(image, "\177ELF", 4) ? INVALID_IMAGE : SUCCESS;
}
int cuModuleGetFunction(void** function, void* module, const char* name) {
  void* const library = dlopen(getenv(strstr(name, "_team") ? "TEAMS" : "EMULATOR"), RTLD_NOW);
  return module == &primary && (*function = dlsym(library, name)) ? SUCCESS : INVALID_VALUE;
}
int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, void*, int threads, size_t shared) {
  return *blocks = 256 / threads, !depth ? INVALID_CONTEXT : shared ? INVALID_VALUE : SUCCESS;
}
int cuLaunchKernel(void* function, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned shared,
                   void* stream, void** parameters, void** extra) {
  if (!depth) return INVALID_CONTEXT;
  if (grid_y * grid_z * block_y * block_z != 1 || shared || extra || stream != (void*)77)
    return INVALID_VALUE;
  int64_t emulation[2] = {};
  const auto kernel = (int (*)(void*, int64_t, int64_t, int64_t*))function;
  return kernel(parameters[0], blocks, threads, emulation) ? FAILED : SUCCESS;
}
int cuGetProcAddress_v2(const char* name, void** function, int, uint64_t, int*) {
  Dl_info self;
  dladdr(&primary, &self);
  return *function = dlsym(dlopen(self.dli_fname, RTLD_NOW), name), SUCCESS;
}
}
