// What a real driver's context imposes on the threads of a process.
#pragma once

#include <cuda_runtime_api.h>

// Begins each call that may need the context's lock. It waits while a kernel loads, and it is counted.
void enter_driver();

// Loads a kernel. That waits for the whole device, and holds the context's lock meanwhile.
void load_kernel();
bool is_loading();

// An error in a process that was forked after its parent had opened the driver.
cudaError_t open_driver();
