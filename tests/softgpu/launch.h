// How a kernel's stand-in meets the simulated runtime.
#pragma once

#include <cuda_runtime_api.h>

#include <functional>

// Runs a launch on its stream's thread. False is an illegal address.
using KernelRun = std::function<bool()>;
// Copies a launch's arguments. An empty result refuses the launch.
using StandIn = std::function<KernelRun(void** arguments, dim3 grid, dim3 block, int device)>;

void register_stand_in(const void* kernel, StandIn stand_in);

// Whether all of these bytes lie in one allocation on `device`.
bool on_device(const void* pointer, size_t bytes, int device);

// The error that an earlier kernel left. As on a GPU, it stays.
cudaError_t kernel_fault();
