#include "cuda_launch.h"

#include <cuda_runtime.h>

#include <algorithm>

#include "cuda_body.h"

namespace gradcode {
namespace {

// Allows 64 registers a thread. Left to itself, ptxas spills to stay within 32.
// From 16 bits to float64, the eight sums need more.
template <class In, class Out>
constexpr int resident_blocks = sizeof(Out) > 2 * sizeof(In) ? 3 : 4;

struct InlineWords {
    int64_t values[cuda_inline_words];
};
static_assert(sizeof(InlineWords) + sizeof(Plan) + sizeof(void*) <= 4096);

// __grid_constant__ lets threads index the table in place, without a private copy each.
template <class In, class Out>
__global__ void __launch_bounds__(block_threads, (resident_blocks<In, Out>))
    gather_inline(Plan plan, Out* out, const __grid_constant__ InlineWords words) {
    gather_thread<In, Out>(plan, words.values, out, blockIdx.x, threadIdx.x);
}

template <class In, class Out>
__global__ void __launch_bounds__(block_threads, (resident_blocks<In, Out>))
    gather_table(Plan plan, Out* out, const int64_t* words) {
    gather_thread<In, Out>(plan, words, out, blockIdx.x, threadIdx.x);
}

// Not <<<>>>: the call returns this launch's own error, and plain C++ compiles it for simulated GPUs.
template <class Out, class Words>
cudaError_t launch(void (*kernel)(Plan, Out*, Words), Plan plan, void* out, Words words, void* stream) {
    void* arguments[] = {&plan, &out, &words};
    return cudaLaunchKernel(reinterpret_cast<const void*>(kernel), dim3(plan.blocks), dim3(block_threads),
                            arguments, 0, static_cast<cudaStream_t>(stream));
}

void check(cudaError_t status) {
    if (status == cudaSuccess) return;
    cudaGetLastError();  // or the next launch would report this error again
    throw std::runtime_error(std::string("the CUDA combine did not launch (") + cudaGetErrorString(status) +
                             "): rerun with CUDA_LAUNCH_BLOCKING=1 to find the call that failed first");
}

template <class Kernel>
void load(Kernel kernel, cudaError_t& status) {
    cudaFuncAttributes attributes;
    if (status == cudaSuccess) status = cudaFuncGetAttributes(&attributes, reinterpret_cast<const void*>(kernel));
}

template <class In, class... Outs>
void load_from(cudaError_t& status) {
    (load(gather_inline<In, Outs>, status), ...);
    (load(gather_table<In, Outs>, status), ...);
}

template <class... Types>
void load_between(cudaError_t& status) {
    (load_from<Types, Types...>(status), ...);
}

}  // namespace

std::string cuda_problem(int device) {
    cudaError_t status = cudaSetDevice(device);
    // All are loaded now. At its first launch, a kernel's loading could wait behind a stuck all-reduce.
    load_between<float, double, Half, BFloat>(status);
    cudaGetLastError();
    return status == cudaSuccess ? "" : cudaGetErrorString(status);
}

void gather_cuda(const Gather& gather, const int64_t* device_words, int device, void* stream) {
    const bool fits_inline = gather.table.size() <= cuda_inline_words;
    if (!fits_inline && !device_words) {
        throw std::invalid_argument("the table is too long for the launch parameters: pass its device copy");
    }
    if (gather.count == 0) return;
    check(cudaSetDevice(device));
    check(with_types(gather, [&](auto in, auto out) {
        using In = decltype(in);
        using Out = decltype(out);
        const Plan plan = make_plan<In, Out>(gather);
        if (!fits_inline) return launch(gather_table<In, Out>, plan, gather.out, device_words, stream);
        InlineWords words{};
        std::copy_n(gather.table.words, gather.table.size(), words.values);
        return launch(gather_inline<In, Out>, plan, gather.out, words, stream);
    }));
}

}  // namespace gradcode
