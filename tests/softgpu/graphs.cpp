// CUDA graphs. This keeps the state of each capture, and graphs.py records and replays its operators.
#include "graphs.h"

#include <map>

#include "context.h"
#include "streams.h"

namespace {

struct Capture {
    uintptr_t number;
    cudaStreamCaptureMode mode;
    pid_t thread;
    bool spoiled = false;
};

std::mutex& lock = *new std::mutex;
auto& captures() { static auto& all = *new std::map<void*, Capture>; return all; }
uintptr_t last_number = 0;
thread_local cudaStreamCaptureMode thread_mode = cudaStreamCaptureModeGlobal;
// Both take a graph's number, and say whether they succeeded.
bool (*on_end)(uintptr_t);
bool (*on_replay)(uintptr_t);

}  // namespace

bool spoils_a_capture() {
    if (thread_mode == cudaStreamCaptureModeRelaxed) return false;
    std::lock_guard guard(lock);
    bool spoils = false;
    for (auto& [stream, capture] : captures()) {
        const bool own = capture.thread == gettid() && capture.mode != cudaStreamCaptureModeRelaxed;
        const bool global = capture.mode == cudaStreamCaptureModeGlobal && thread_mode == capture.mode;
        if (own || global) spoils = capture.spoiled = true;
    }
    return spoils;
}

extern "C" {

void softgpu_graph_hooks(bool (*end)(uintptr_t), bool (*replay)(uintptr_t)) { on_end = end, on_replay = replay; }
// 0 if the stream is not being captured.
uintptr_t softgpu_capture(void* stream) {
    std::lock_guard guard(lock);
    return captures().count(stream) ? captures().at(stream).number : 0;
}

cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode* mode) {
    std::swap(*mode, thread_mode);
    return cudaSuccess;
}
cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode) {
    enter_driver();
    std::lock_guard guard(lock);
    captures()[stream] = {++last_number, mode, gettid()};
    return cudaSuccess;
}
cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* out) {
    const auto node = (std::lock_guard(lock), captures().extract(stream));
    if (!node) return cudaErrorIllegalState;
    on_end(node.mapped().number);
    *out = reinterpret_cast<cudaGraph_t>(node.mapped().number);
    return node.mapped().spoiled ? cudaErrorStreamCaptureInvalidated : cudaSuccess;
}
cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* out) {
    *out = softgpu_capture(stream) ? cudaStreamCaptureStatusActive : cudaStreamCaptureStatusNone;
    return cudaSuccess;
}
cudaError_t cudaStreamGetCaptureInfo(cudaStream_t stream, cudaStreamCaptureStatus* out, unsigned long long* number,
                                     cudaGraph_t* graph, const cudaGraphNode_t**, const cudaGraphEdgeData**, size_t*) {
    if (number) *number = softgpu_capture(stream);
    if (graph) *graph = reinterpret_cast<cudaGraph_t>(softgpu_capture(stream));
    return cudaStreamIsCapturing(stream, out);
}

cudaError_t cudaGraphGetNodes(cudaGraph_t, cudaGraphNode_t*, size_t* count) { *count = 1; return cudaSuccess; }
cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* out, cudaGraph_t graph, unsigned long long) {
    *out = reinterpret_cast<cudaGraphExec_t>(graph);
    return cudaSuccess;
}
cudaError_t cudaGraphInstantiate(cudaGraphExec_t* out, cudaGraph_t graph, unsigned long long flags) {
    return cudaGraphInstantiateWithFlags(out, graph, flags);
}
cudaError_t cudaGraphLaunch(cudaGraphExec_t graph, cudaStream_t stream) {
    enter_driver();
    resolve(stream)->drain();
    ++counters[GRAPH_REPLAYS];
    return on_replay(reinterpret_cast<uintptr_t>(graph)) ? cudaSuccess : cudaErrorLaunchFailure;
}
cudaError_t cudaGraphDestroy(cudaGraph_t) { return cudaSuccess; }
cudaError_t cudaGraphExecDestroy(cudaGraphExec_t) { return cudaSuccess; }

}  // extern "C"
