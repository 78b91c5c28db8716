// Kernel launches. Machine code cannot run here, so a kernel needs a stand-in.
#include "launch.h"

#include <cstdio>
#include <map>
#include <set>
#include <utility>

#include "context.h"
#include "streams.h"

namespace {

struct Configuration {
    dim3 grid, block;
    size_t shared;
    void* stream;
};

thread_local Configuration pending;
thread_local cudaError_t last_error = cudaSuccess;
std::atomic<cudaError_t> fault{cudaSuccess};
std::atomic<bool> fail_next{false};

// Both are filled while libraries load.
auto& names() { static auto& all = *new std::map<const void*, const char*>; return all; }
auto& stand_ins() { static auto& all = *new std::map<const void*, StandIn>; return all; }

void load_once(const void* kernel) {
    static auto& loaded = *new std::set<const void*>;
    static auto& lock = *new std::mutex;
    std::unique_lock guard(lock);
    const bool is_new = loaded.insert(kernel).second;
    guard.unlock();
    is_new ? load_kernel() : enter_driver();
}

}  // namespace

void register_stand_in(const void* kernel, StandIn stand_in) { stand_ins()[kernel] = stand_in; }
cudaError_t kernel_fault() { return fault; }

extern "C" {

void softgpu_fail_next_launch() { fail_next = true; }

void** __cudaRegisterFatBinary(void*) { static void* handle; return &handle; }
void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaRegisterVar() {}
char __cudaInitModule() { return 1; }
void __cudaRegisterFunction(void**, const char* host, char*, const char* name) { names()[host] = name; }
unsigned __cudaPushCallConfiguration(dim3 grid, dim3 block, size_t shared, void* stream) {
    pending = {grid, block, shared, stream};
    return 0;
}
cudaError_t __cudaPopCallConfiguration(dim3* grid, dim3* block, size_t* shared, void** stream) {
    *grid = pending.grid, *block = pending.block, *shared = pending.shared, *stream = pending.stream;
    return cudaSuccess;
}
cudaError_t __cudaGetKernel(const void** out, const void* host) { *out = host; return cudaSuccess; }

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }
cudaError_t cudaPeekAtLastError() { return last_error; }
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* out, const void* kernel) {
    *out = {};
    load_once(kernel);
    return stand_ins().count(kernel) ? cudaSuccess : cudaErrorInvalidDeviceFunction;
}

cudaError_t cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments, size_t,
                             cudaStream_t handle) {
    if (!stand_ins().count(kernel)) {  // Skipping it would give wrong numbers silently.
        const char* name = names().count(kernel) ? names()[kernel] : "?";
        fprintf(stderr, "softgpu: no stand-in for the kernel %s\n", name);
        abort();
    }
    load_once(kernel);
    int device;
    cudaGetDevice(&device);
    Stream* stream = resolve(handle);
    if (fail_next.exchange(false)) return last_error = cudaErrorLaunchOutOfResources;
    if (stream->device != device) return last_error = cudaErrorInvalidResourceHandle;
    if (!grid.x || !block.x || block.x > 1024) return last_error = cudaErrorInvalidConfiguration;
    const KernelRun run = stand_ins().at(kernel)(arguments, grid, block, device);
    if (!run) return last_error = cudaErrorInvalidDevicePointer;
    ++counters[KERNEL_LAUNCHES];
    stream->push([=] {
        if (!run()) fault = cudaErrorIllegalAddress;
    });
    return cudaSuccess;
}
cudaError_t __cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments, size_t shared,
                               cudaStream_t stream) {
    return cudaLaunchKernel(kernel, grid, block, arguments, shared, stream);
}

}  // extern "C"
