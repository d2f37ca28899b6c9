// The few CUDA calls whose answers ONNX Runtime needs in order to go through a graph. The test
// makes every other call one that succeeds and does nothing. No kernel ever runs.
#include <stdlib.h>
#include <string.h>

#define ANSWER(name, value) \
  int name(int* out) { return *out = value, 0; }
#define ALLOCATE(name) \
  int name(void** out, size_t size) { return !(*out = calloc(size + 1, 1)); }

ANSWER(cudaGetDeviceCount, 1)
ANSWER(cudaGetDevice, 0)
ANSWER(cudaDriverGetVersion, 13000)
ANSWER(cudaRuntimeGetVersion, 13000)
ANSWER(cudaDeviceGetAttribute, 1024)
ANSWER(cudnnCreate, 1)
ALLOCATE(cudaMalloc)
ALLOCATE(cudaMallocHost)
ALLOCATE(cudaHostAlloc)

// Every limit is 1,024, and so is the compute capability. The structure is about 1,000 bytes long.
int cudaGetDeviceProperties(int* properties) {
  for (int i = 0; i < 240; ++i) properties[i] = i < 64 ? 0 : 1024;
  return 0;
}

size_t cudnnGetVersion(void) { return 91000; }
int cudaMemGetInfo(size_t* left, size_t* all) { return *left = *all = (size_t)1 << 33, 0; }
int cudaMemcpy(void* to, const void* from, size_t size) { return memcpy(to, from, size), 0; }

int copies_from_host;

int cudaMemcpyAsync(void* to, const void* from, size_t size, int kind) {
  copies_from_host += kind == 1;
  return cudaMemcpy(to, from, size);
}
