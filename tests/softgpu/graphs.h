// CUDA graphs, as far as the rest of the runtime must know of them.
#pragma once

#include <cuda_runtime_api.h>

// For a call that allocates, frees, queries or waits. If it is forbidden now, the capture fails too.
bool spoils_a_capture();
