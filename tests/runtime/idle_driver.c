// A CUDA driver with one GPU, whose memory is the host's. It gives the few answers that cuda.core
// needs in order to allocate, and every other call succeeds and does nothing.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int cuDriverGetVersion(int* version) { return *version = 13050, 0; }
static int nothing(void) { return 0; }
static int zero(int* out) { return *out = 0, 0; }
static int one(int* out) { return *out = 1, 0; }
static int handle(void** out) { return *out = (void*)handle, 0; }
static int handle_of(void* stream, void** out) { return handle(out); }

static int allocate(void** out, size_t size, void* pool, size_t stream) {
  fprintf(stderr, "allocated %zu on %zu\n", size, stream);
  return !(*out = malloc(size));
}

static int release(void* memory, size_t stream) {
  fprintf(stderr, "freed on %zu\n", stream);
  return free(memory), 0;
}

// Attribute 2 is the kind of memory, and 2 is the device's. All the others are zero.
static int describe(unsigned count, int* attributes, int** values) {
  for (unsigned i = 0; i < count; ++i) *values[i] = attributes[i] == 2 ? 2 : 0;
  return 0;
}

int cuGetProcAddress_v2(const char* name, void** function) {
  static const struct { const char* name; void* function; } known[] = {
      {"cuDriverGetVersion", cuDriverGetVersion}, {"cuDeviceGetCount", one},
      {"cuDeviceGet", zero},                      {"cuCtxGetDevice", zero},
      {"cuDeviceGetAttribute", one},              {"cuDevicePrimaryCtxRetain", handle},
      {"cuCtxGetCurrent", handle},                {"cuStreamGetCtx", handle_of},
      {"cuDeviceGetMemPool", handle},             {"cuMemGetMemPool", handle},
      {"cuMemAllocFromPoolAsync", allocate},      {"cuMemFreeAsync", release},
      {"cuPointerGetAttributes", describe}};
  *function = nothing;
  for (size_t i = 0; i < sizeof known / sizeof *known; ++i)
    if (!strcmp(name, known[i].name)) *function = known[i].function;
  return 0;
}
