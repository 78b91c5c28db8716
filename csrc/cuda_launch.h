// The CUDA gather, declared without CUDA's headers.
#pragma once

#include <string>

#include "gather.h"

namespace gradcode {

// A table of this many words fits in the 4 KB of launch parameters that every CUDA version allows.
constexpr int cuda_inline_words = 500;

// Both functions make `device` current. The caller holds torch's device guard, which restores the
// previous device without creating a context on it.

// Why the kernel cannot run on `device`, or nothing if it can.
std::string cuda_problem(int device);

// Queues one launch. Above `cuda_inline_words`, `device_words` is the table's copy in device memory.
void gather_cuda(const Gather& gather, const int64_t* device_words, int device, void* stream);

}  // namespace gradcode
