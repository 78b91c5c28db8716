// The CPU combine: one kernel for each instruction set, and the threads that run it.
#pragma once

#include <vector>

#include "gather.h"

namespace gradcode {

// Combines elements [begin, end) of a job that has terms. With `bypass_cache`, stores skip the cache.
using CpuKernel = void(const Job& job, int64_t begin, int64_t end, bool bypass_cache);

CpuKernel combine_portable, combine_avx2, combine_avx512;

struct CpuBackend {
    const char* name;
    CpuKernel* kernel;
};

// What this processor can run, fastest first.
std::vector<CpuBackend> cpu_backends();

// Both use at most `max_threads` threads, counting the caller's, and return how many they used.
int combine_cpu(const Job& job, CpuKernel* kernel, int max_threads);
int gather_cpu(const Gather& gather, CpuKernel* kernel, int max_threads);

}  // namespace gradcode
