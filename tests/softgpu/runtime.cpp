// A CUDA runtime without a GPU. Device memory is host memory, and each stream is a thread with a queue.
#include <cuda_runtime_api.h>
#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <map>
#include <string>

#include "context.h"
#include "graphs.h"
#include "launch.h"
#include "streams.h"

namespace {

struct Event {
    Stream* stream = nullptr;
    uint64_t ticket = 0;
    std::shared_ptr<double> time;
};
struct Range {
    size_t size;
    int device;  // -1 is pinned host memory
};

std::mutex& lock = *new std::mutex;
thread_local int current = 0;

auto& ranges() { static auto& all = *new std::map<const char*, Range>; return all; }
auto& streams() { static auto& all = *new std::vector<Stream*>; return all; }

Stream* make_stream(int lag) {
    std::lock_guard guard(lock);
    return streams().emplace_back(new Stream(current, lag));
}

const Range* find(const void* pointer) {
    std::lock_guard guard(lock);
    auto after = ranges().upper_bound(static_cast<const char*>(pointer));
    if (after == ranges().begin()) return nullptr;
    --after;
    return pointer < after->first + after->second.size ? &after->second : nullptr;
}

size_t capacity() { return size_t(setting("SOFTGPU_MEMORY_MB", 80 << 10)) << 20; }

size_t unallocated(int device) {
    std::lock_guard guard(lock);
    size_t used = 0;
    for (const auto& [start, range] : ranges()) used += range.device == device ? range.size : 0;
    return capacity() - std::min(used, capacity());
}

cudaError_t allocate(void** out, size_t size, int device) {
    enter_driver();
    if (spoils_a_capture()) return cudaErrorStreamCaptureUnsupported;
    if (device >= 0 && size > unallocated(device)) return cudaErrorMemoryAllocation;
    *out = size ? mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) : nullptr;
    if (*out == MAP_FAILED) return cudaErrorMemoryAllocation;
    std::lock_guard guard(lock);
    if (size) ranges()[static_cast<char*>(*out)] = {size, device};
    return cudaSuccess;
}

// As on a GPU, freeing waits for the whole device.
cudaError_t release(void* pointer, bool unmap) {
    cudaDeviceSynchronize();
    if (!pointer) return cudaSuccess;
    std::lock_guard guard(lock);
    auto found = ranges().find(static_cast<char*>(pointer));
    if (found == ranges().end()) return cudaErrorInvalidValue;
    if (unmap) munmap(pointer, found->second.size);
    ranges().erase(found);
    return cudaSuccess;
}

}  // namespace

std::atomic<uint64_t> counters[COUNTERS];

Stream* resolve(void* handle) {
    if (reinterpret_cast<uintptr_t>(handle) > 2) return static_cast<Stream*>(handle);
    static Stream* defaults[64];
    static std::once_flag made[64];
    std::call_once(made[current], [] { defaults[current] = make_stream(0); });
    return defaults[current];
}

void drain_device() {
    for (Stream* stream : (std::lock_guard(lock), std::vector(streams()))) {
        if (stream->device == current) stream->drain();
    }
}

bool on_device(const void* pointer, size_t bytes, int device) {
    const Range* range = find(pointer);
    return range && range->device == device && range == find(static_cast<const char*>(pointer) + bytes - 1);
}

#define DONE { return cudaSuccess; }

extern "C" {

uint64_t softgpu_counter(int which) { return counters[which]; }
void softgpu_drain(void* stream) { resolve(stream)->drain(); }
void softgpu_busy(void* stream, double seconds) { resolve(stream)->push([=] { usleep(seconds * 1e6); }); }

cudaError_t cudaGetDeviceCount(int* out) { *out = setting("SOFTGPU_DEVICES", 8); return open_driver(); }
cudaError_t cudaGetDevice(int* out) { *out = current; return open_driver(); }
cudaError_t cudaSetDevice(int device) {
    enter_driver();
    if (device < 0 || device >= setting("SOFTGPU_DEVICES", 8)) return cudaErrorInvalidDevice;
    current = device;
    return cudaSuccess;
}
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* out, int device) {
    *out = {};
    strcpy(out->name, "softgpu");
    out->major = 9, out->multiProcessorCount = 132, out->warpSize = 32, out->totalGlobalMem = 80ull << 30;
    out->maxThreadsPerBlock = 1024, out->maxThreadsPerMultiProcessor = 2048, out->pciBusID = device;
    return cudaSuccess;
}
cudaError_t cudaDeviceGetAttribute(int* out, cudaDeviceAttr, int) { *out = 0; return cudaSuccess; }
cudaError_t cudaDeviceCanAccessPeer(int* out, int, int) { *out = 0; return cudaSuccess; }
cudaError_t cudaDriverGetVersion(int* out) { *out = CUDART_VERSION; return cudaSuccess; }
cudaError_t cudaRuntimeGetVersion(int* out) { *out = CUDART_VERSION; return cudaSuccess; }
cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
    enter_driver();
    *total = capacity();
    *free = std::min(unallocated(current), size_t(setting("SOFTGPU_FREE_MB", 80 << 10)) << 20);
    return cudaSuccess;
}
const char* cudaGetErrorString(cudaError_t error) {
    switch (error) {
        case cudaErrorMemoryAllocation: return "out of memory";
        case cudaErrorInitializationError: return "softgpu: the driver was opened before a fork";
        case cudaErrorInvalidResourceHandle: return "softgpu: invalid resource handle";
        case cudaErrorInvalidDevicePointer: return "softgpu: a pointer is not on the current device";
        case cudaErrorIllegalAddress: return "softgpu: a kernel met an illegal address";
        case cudaErrorStreamCaptureUnsupported: return "softgpu: not permitted while a graph is captured";
        case cudaErrorStreamCaptureInvalidated: return "softgpu: a forbidden call has spoiled the capture";
        default: return "refused by softgpu";
    }
}
const char* cudaGetErrorName(cudaError_t) { return "softgpu"; }
cudaError_t cudaGetDriverEntryPointByVersion(const char* name, void** out, unsigned, unsigned long long,
                                             cudaDriverEntryPointQueryResult* result) {
    *out = dlsym(RTLD_DEFAULT, name);
    if (result) *result = *out ? cudaDriverEntryPointSuccess : cudaDriverEntryPointSymbolNotFound;
    return cudaSuccess;
}

cudaError_t cudaMalloc(void** out, size_t size) { return allocate(out, size, current); }
cudaError_t cudaHostAlloc(void** out, size_t size, unsigned) { return allocate(out, size, -1); }
cudaError_t cudaFree(void* pointer) { return release(pointer, true); }
cudaError_t cudaFreeHost(void* pointer) { return release(pointer, true); }
cudaError_t cudaHostUnregister(void* pointer) { return release(pointer, false); }
cudaError_t cudaHostRegister(void* pointer, size_t size, unsigned) {
    if (find(pointer) || find(static_cast<char*>(pointer) + size - 1)) return cudaErrorHostMemoryAlreadyRegistered;
    std::lock_guard guard(lock);
    ranges()[static_cast<char*>(pointer)] = {size, -1};
    return cudaSuccess;
}
cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* out, const void* pointer) {
    const Range* range = find(pointer);
    *out = {};
    out->type = !range ? cudaMemoryTypeUnregistered : range->device < 0 ? cudaMemoryTypeHost : cudaMemoryTypeDevice;
    out->device = range && range->device >= 0 ? range->device : current;
    return cudaSuccess;
}
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind, cudaStream_t stream) {
    enter_driver();
    const Range *target = find(to), *source = find(from);
    const bool up = target && target->device >= 0, down = source && source->device >= 0;
    if (up != down) counters[up ? TO_DEVICE : TO_HOST] += size;
    const int rate = up != down && (!target || !source) ? setting("SOFTGPU_PAGEABLE_KB_PER_S", 0) : 0;
    resolve(stream)->push([=] {
        if (rate) usleep(size * 1000 / rate);
        memmove(to, from, size);
    });
    if (!target || !source) resolve(stream)->drain();  // Pageable memory makes a copy wait.
    return cudaSuccess;
}
cudaError_t cudaMemcpyPeerAsync(void* to, int, const void* from, int, size_t size, cudaStream_t stream) {
    return cudaMemcpyAsync(to, from, size, cudaMemcpyDefault, stream);
}
cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind kind) {
    cudaMemcpyAsync(to, from, size, kind, nullptr);
    return cudaStreamSynchronize(nullptr);
}
cudaError_t cudaMemsetAsync(void* to, int value, size_t size, cudaStream_t stream) {
    enter_driver();
    resolve(stream)->push([=] { memset(to, value, size); });
    return cudaSuccess;
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* most) { *least = 0, *most = -5; return cudaSuccess; }
// Side streams start each item late, so that a missing wait shows as a wrong number.
cudaError_t cudaStreamCreate(cudaStream_t* out) {
    enter_driver();
    *out = reinterpret_cast<cudaStream_t>(make_stream(setting("SOFTGPU_LAG_US", 500)));
    return cudaSuccess;
}
cudaError_t cudaStreamCreateWithFlags(cudaStream_t* out, unsigned) { return cudaStreamCreate(out); }
cudaError_t cudaStreamCreateWithPriority(cudaStream_t* out, unsigned, int) { return cudaStreamCreate(out); }
cudaError_t cudaStreamGetPriority(cudaStream_t, int* out) { *out = 0; return cudaSuccess; }
cudaError_t cudaStreamDestroy(cudaStream_t) DONE
cudaError_t cudaStreamQuery(cudaStream_t handle) {
    enter_driver();
    if (spoils_a_capture()) return cudaErrorStreamCaptureUnsupported;
    Stream* stream = resolve(handle);
    return stream->passed(stream->last()) ? cudaSuccess : cudaErrorNotReady;
}
cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
    enter_driver();
    if (spoils_a_capture()) return cudaErrorStreamCaptureUnsupported;
    ++counters[HOST_WAITS];
    resolve(stream)->drain();
    return kernel_fault();
}
cudaError_t cudaDeviceSynchronize() {
    enter_driver();
    if (spoils_a_capture()) return cudaErrorStreamCaptureUnsupported;
    ++counters[HOST_WAITS];
    drain_device();
    return kernel_fault();
}
cudaError_t cudaLaunchHostFunc(cudaStream_t stream, cudaHostFn_t function, void* data) {
    resolve(stream)->push([=] { function(data); });
    return cudaSuccess;
}
cudaError_t cudaStreamAddCallback(cudaStream_t stream, cudaStreamCallback_t function, void* data, unsigned) {
    resolve(stream)->push([=] { function(stream, cudaSuccess, data); });
    return cudaSuccess;
}

static Event snapshot(cudaEvent_t event) { std::lock_guard guard(lock); return *reinterpret_cast<Event*>(event); }
cudaError_t cudaEventCreate(cudaEvent_t* out) {
    enter_driver();
    *out = reinterpret_cast<cudaEvent_t>(new Event);
    return cudaSuccess;
}
cudaError_t cudaEventCreateWithFlags(cudaEvent_t* out, unsigned) { return cudaEventCreate(out); }
cudaError_t cudaEventDestroy(cudaEvent_t event) {
    enter_driver();
    delete reinterpret_cast<Event*>(event);
    return cudaSuccess;
}
cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t handle) {
    enter_driver();
    Stream* stream = resolve(handle);
    auto time = std::make_shared<double>();
    const uint64_t ticket = stream->push([=] { *time = seconds_now(); });
    std::lock_guard guard(lock);
    *reinterpret_cast<Event*>(event) = {stream, ticket, time};
    return cudaSuccess;
}
cudaError_t cudaEventRecordWithFlags(cudaEvent_t event, cudaStream_t stream, unsigned) {
    return cudaEventRecord(event, stream);
}
cudaError_t cudaEventQuery(cudaEvent_t handle) {
    enter_driver();
    if (spoils_a_capture()) return cudaErrorStreamCaptureUnsupported;
    const Event event = snapshot(handle);
    return !event.stream || event.stream->passed(event.ticket) ? cudaSuccess : cudaErrorNotReady;
}
cudaError_t cudaEventSynchronize(cudaEvent_t handle) {
    enter_driver();
    if (spoils_a_capture()) return cudaErrorStreamCaptureUnsupported;
    ++counters[HOST_WAITS];
    if (const Event event = snapshot(handle); event.stream) event.stream->wait(event.ticket);
    return cudaSuccess;
}
cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t handle, unsigned) {
    enter_driver();
    if (const Event event = snapshot(handle); event.stream) {
        resolve(stream)->push([=] { event.stream->wait(event.ticket); });
    }
    return cudaSuccess;
}
cudaError_t cudaEventElapsedTime(float* out, cudaEvent_t start, cudaEvent_t end) {
    if (!snapshot(start).stream || !snapshot(end).stream) return cudaErrorInvalidResourceHandle;
    if (cudaEventQuery(start) || cudaEventQuery(end)) return cudaErrorNotReady;
    *out = 1e3 * (*snapshot(end).time - *snapshot(start).time);
    return cudaSuccess;
}

}  // extern "C"
