// NCCL's collectives over shared memory. As on a GPU, one blocks its stream until all ranks join or it is aborted.
#include <fcntl.h>
#include <nccl.h>
#include <signal.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstring>
#include <random>
#include <set>
#include <string>
#include <utility>

#include "context.h"
#include "streams.h"

constexpr size_t PIECE = 1 << 20, HEADER = 4096;

// What a rank shows the others, at the start of the shared file.
struct Presence {
    std::atomic<uint64_t> meetings, connections;
    size_t host;
    int device;
    pid_t process;
};

struct ncclComm {
    std::string name;
    int rank, size;
    bool blocking;
    int children = 0;
    char* memory;
    void* buffers = nullptr;
    // The structure outlives an abort, so that a later use can be told.
    std::atomic<bool> aborted{false}, freed{false};
    std::atomic<int> callers{0}, kernels{0};
    ncclResult_t failure = ncclSuccess;
    uint64_t meetings = 0;
    // Operations run in the order of their launches, whichever streams they are on.
    std::pair<Stream*, uint64_t> latest{};
    std::once_flag unlinked;
    const double ready_at = seconds_now() + setting("SOFTGPU_INIT_MS", 0) / 1e3;
    // An algorithm, and so a connection, for each power of 16 bytes.
    std::set<int> algorithms;
    // A non-blocking communicator launches after its call has returned, and only once it is connected.
    std::mutex launching;
    std::vector<std::function<void()>> launches;

    Presence& of(int member) { return reinterpret_cast<Presence*>(memory)[member]; }
    std::atomic<uint64_t>& reached(int member) { return of(member).meetings; }
    template <class Condition>
    bool any_peer(Condition holds) {
        for (int other = 0; other < size; ++other) {
            if (other != rank && holds(of(other))) return true;
        }
        return false;
    }
    // Once all ranks have opened the file, it needs no name.
    bool formed() {
        if (seconds_now() < ready_at || any_peer([](Presence& peer) { return !peer.meetings; })) return false;
        std::call_once(unlinked, [&] { unlink(name.c_str()); });
        return true;
    }
    bool connecting() {
        return any_peer([&](Presence& peer) { return peer.connections < of(rank).connections; });
    }
    bool shares_its_device() {
        return any_peer([&](Presence& peer) { return peer.host == of(rank).host && peer.device == of(rank).device; });
    }
    // A socket tells of its peer's death. Within a host, nothing does.
    bool awaits_a_dead_host() {
        return kernels && any_peer([&](Presence& peer) {
            return peer.host != of(rank).host && peer.meetings < reached(rank) && kill(peer.process, 0);
        });
    }
    bool meet() {
        if (aborted) return false;
        reached(rank) = ++meetings;
        for (int other = 0; other < size; ++other) {
            while (reached(other) < meetings) {
                if (aborted) return false;
                usleep(100);
            }
        }
        return true;
    }
    char* box(int of) { return memory + HEADER + of * PIECE; }
    // Every rank shows `bytes` of `own`, piece by piece, and `use` reads the boxes.
    void exchange(const void* own, size_t bytes, const std::function<void(size_t, size_t)>& use) {
        for (size_t at = 0; at < bytes && !aborted; at += PIECE) {
            const size_t length = std::min(PIECE, bytes - at);
            if (own) memcpy(box(rank), static_cast<const char*>(own) + at, length);
            if (!meet()) return;
            use(at, length);
            if (!meet()) return;
        }
    }
};

namespace {

std::atomic<const char*> last_error{"refused by softgpu"};
thread_local int group_depth = 0;
thread_local bool group_in_progress = false;

[[noreturn]] void crash(const char* misuse) {
    fprintf(stderr, "softgpu: %s\n", misuse);
    abort();
}

// Lasts for a call on a communicator. NCCL would read freed memory where this crashes.
struct Call {
    ncclComm* comm;
    explicit Call(ncclComm* comm) : comm(comm) {
        ++comm->callers;
        if (comm->freed) crash("a communicator was used after its abort");
    }
    ~Call() { --comm->callers; }
};

ncclResult_t fail(ncclComm* comm, ncclResult_t result, const char* text) {
    last_error = text;
    return comm->failure = result;
}

ncclResult_t progress(ncclComm* comm) {
    std::lock_guard guard(comm->launching);
    if (comm->failure) return comm->failure;
    if (!comm->formed()) return ncclInProgress;
    if (comm->shares_its_device()) return fail(comm, ncclInvalidUsage, "Duplicate GPU detected");
    if (comm->awaits_a_dead_host()) return fail(comm, ncclRemoteError, "Connection closed by remote peer");
    if (!comm->launches.empty() && (comm->connecting() || is_loading())) return ncclInProgress;
    for (const auto& launch : std::exchange(comm->launches, {})) launch();
    return ncclSuccess;
}

struct Brain {  // bfloat16
    uint16_t bits;
    Brain(float value) { uint32_t u; memcpy(&u, &value, 4); bits = (u + 0x7fff + (u >> 16 & 1)) >> 16; }
    operator float() const { const uint32_t u = bits << 16; float value; memcpy(&value, &u, 4); return value; }
};

template <class T>
void fold(ncclComm* comm, char* out, size_t first, size_t length, ncclRedOp_t op) {
    for (size_t i = 0; i < length / sizeof(T); ++i) {
        const auto of = [&](int rank) { return reinterpret_cast<T*>(comm->box(rank) + first)[i]; };
        T total = of(0);
        for (int rank = 1; rank < comm->size; ++rank) {
            const T next = of(rank);
            total = op == ncclMax ? std::max(total, next) : op == ncclMin ? std::min(total, next)
                  : op == ncclProd ? T(total * next) : T(total + next);
        }
        reinterpret_cast<T*>(out)[i] = op == ncclAvg ? T(total / comm->size) : total;
    }
}

struct Kind { size_t width; decltype(&fold<float>) reduce; };
template <class T> constexpr Kind kind{sizeof(T), fold<T>};
constexpr Kind KINDS[] = {kind<int8_t>, kind<uint8_t>, kind<int32_t>, kind<uint32_t>, kind<int64_t>,
                          kind<uint64_t>, kind<_Float16>, kind<float>, kind<double>, kind<Brain>};

// A rank that dies while others connect leaves this file behind, so tests name a folder that they remove.
std::string path_of(const ncclUniqueId& id) {
    const char* folder = getenv("SOFTGPU_FOLDER");
    return std::string(folder ? folder : P_tmpdir) + "/" + id.internal;
}

ncclResult_t open_comm(ncclComm_t* out, const std::string& name, int size, int rank, bool blocking = true) {
    const int file = open(name.c_str(), O_CREAT | O_RDWR | O_CLOEXEC, 0600);
    const size_t bytes = HEADER + size * PIECE;
    if (file < 0 || ftruncate(file, bytes)) return ncclSystemError;
    auto* comm = *out = new ncclComm{name, rank, size, blocking};
    comm->memory = static_cast<char*>(mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
    close(file);
    Presence& own = comm->of(rank);
    own.host = std::hash<std::string>()(getenv("NCCL_HOSTID") ? getenv("NCCL_HOSTID") : "");
    own.process = getpid();
    cudaGetDevice(&own.device);
    if (cudaMalloc(&comm->buffers, size_t(setting("SOFTGPU_COMMUNICATOR_MB", 16)) << 20)) {
        fail(comm, ncclUnhandledCudaError, "Cuda failure 2 'out of memory'");
    } else {
        comm->reached(rank) = ++comm->meetings;
    }
    if (!blocking) return ncclInProgress;
    while (progress(comm) == ncclInProgress) usleep(100);
    return comm->failure;
}

ncclResult_t queue(ncclComm* comm, cudaStream_t stream, const void* own, size_t bytes,
                   std::function<void(size_t, size_t)> use) {
    const Call call(comm);
    if (comm->blocking) enter_driver();
    std::lock_guard guard(comm->launching);
    if (comm->failure) return comm->failure;
    if (!comm->formed() || (!group_depth && !comm->launches.empty())) {
        return fail(comm, ncclInvalidArgument, "a communicator was used while its last call was in progress");
    }
    counters[NCCL_BYTES] += bytes;
    const bool first = comm->algorithms.insert(std::__lg(bytes | 1) / 4).second;
    counters[NCCL_CONNECTIONS] += first;
    comm->of(comm->rank).connections += first;
    const auto launch = [=, target = resolve(stream)] {
        ++comm->kernels;
        const auto earlier = comm->latest;
        comm->latest = {target, target->push([=] {
            if (earlier.first) earlier.first->wait(earlier.second);
            comm->exchange(own, bytes, use);
            --comm->kernels;
        })};
    };
    if (comm->blocking) return launch(), ncclSuccess;
    comm->launches.push_back(launch);
    group_in_progress = group_depth;
    return group_depth ? ncclSuccess : ncclInProgress;
}

}  // namespace

#define DONE { return ncclSuccess; }

ncclResult_t ncclGetVersion(int* out) { *out = NCCL_VERSION_CODE; return ncclSuccess; }
ncclResult_t ncclGetUniqueId(ncclUniqueId* out) {
    *out = {};
    snprintf(out->internal, sizeof out->internal, "softgpu-%d-%u", getpid(), std::random_device()());
    return ncclSuccess;
}
ncclResult_t ncclCommInitRank(ncclComm_t* out, int size, ncclUniqueId id, int rank) {
    return open_comm(out, path_of(id), size, rank);
}
ncclResult_t ncclCommInitRankConfig(ncclComm_t* out, int size, ncclUniqueId id, int rank, ncclConfig_t* config) {
    if (config && config->magic != 0xcafebeef) return ncclInvalidArgument;
    const bool blocking = !config || config->version < NCCL_VERSION(2, 14, 0) || config->blocking != 0;
    return open_comm(out, path_of(id), size, rank, blocking);
}
ncclResult_t ncclCommSplit(ncclComm_t comm, int colour, int key, ncclComm_t* out, ncclConfig_t*) {
    const int own[] = {colour, key};
    int size = 0, rank = 0;
    comm->exchange(own, sizeof own, [&](size_t, size_t) {
        for (int other = 0; other < comm->size; ++other) {
            const int* its = reinterpret_cast<int*>(comm->box(other));
            size += its[0] == colour;
            rank += its[0] == colour && std::pair(its[1], other) < std::pair(key, comm->rank);
        }
    });
    const std::string name = comm->name + "-" + std::to_string(comm->children++) + "." + std::to_string(colour);
    *out = nullptr;
    return colour == NCCL_SPLIT_NOCOLOR ? ncclSuccess : open_comm(out, name, size, rank);
}
ncclResult_t ncclCommShrink(ncclComm_t comm, int* gone, int count, ncclComm_t* out, ncclConfig_t*, int flags) {
    if (flags & NCCL_SHRINK_ABORT) comm->aborted = true;
    const int rank = comm->rank - std::count_if(gone, gone + count, [&](int each) { return each < comm->rank; });
    return open_comm(out, comm->name + "-" + std::to_string(comm->children++), comm->size - count, rank);
}
ncclResult_t ncclCommAbort(ncclComm_t comm) {
    if (!comm) return ncclSuccess;
    if (comm->callers) crash("a communicator was aborted during a call");
    if (comm->freed.exchange(true)) crash("a communicator was aborted twice");
    const bool hangs = comm->connecting() && setting("SOFTGPU_ABORT_HANGS", 0);
    comm->aborted = true;
    while (hangs) sleep(1);
    cudaFree(comm->buffers);
    ++counters[NCCL_ABORTS];
    return ncclSuccess;
}
ncclResult_t ncclCommGetAsyncError(ncclComm_t comm, ncclResult_t* out) {
    const Call call(comm);
    *out = progress(comm);
    return ncclSuccess;
}
ncclResult_t ncclCommCount(const ncclComm_t comm, int* out) { *out = comm->size; return ncclSuccess; }
ncclResult_t ncclCommUserRank(const ncclComm_t comm, int* out) { *out = comm->rank; return ncclSuccess; }
// Torch's newer backend registers the memory of CUDA graphs.
ncclResult_t ncclCommRegister(const ncclComm_t comm, void* memory, size_t, void** out) {
    const Call call(comm);
    *out = memory;
    return ncclSuccess;
}
ncclResult_t ncclCommDeregister(const ncclComm_t, void*) DONE
ncclResult_t ncclCommFinalize(ncclComm_t) DONE
ncclResult_t ncclCommDestroy(ncclComm_t) DONE
ncclResult_t ncclGroupStart() { ++group_depth; return ncclSuccess; }
ncclResult_t ncclGroupEnd() {
    return !--group_depth && std::exchange(group_in_progress, false) ? ncclInProgress : ncclSuccess;
}
const char* ncclGetLastError(ncclComm_t) { return last_error; }
ncclResult_t ncclSend(const void*, size_t, ncclDataType_t, int, ncclComm_t, cudaStream_t) { return ncclInvalidUsage; }
ncclResult_t ncclRecv(void*, size_t, ncclDataType_t, int, ncclComm_t, cudaStream_t) { return ncclInvalidUsage; }
ncclResult_t ncclRedOpCreatePreMulSum(ncclRedOp_t*, void*, ncclDataType_t, ncclScalarResidence_t, ncclComm_t) {
    return ncclInvalidUsage;
}

ncclResult_t ncclReduce(const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t op, int root,
                        ncclComm_t comm, cudaStream_t stream) {
    return queue(comm, stream, from, count * KINDS[type].width, [=](size_t at, size_t length) {
        if (comm->rank == root) KINDS[type].reduce(comm, static_cast<char*>(to) + at, 0, length, op);
    });
}
ncclResult_t ncclAllReduce(const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t op,
                           ncclComm_t comm, cudaStream_t stream) {
    return ncclReduce(from, to, count, type, op, comm->rank, comm, stream);
}
ncclResult_t ncclReduceScatter(const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t op,
                               ncclComm_t comm, cudaStream_t stream) {
    ncclGroupStart();
    for (int root = 0; root < comm->size; ++root) {
        ncclReduce(static_cast<const char*>(from) + root * count * KINDS[type].width, to, count, type, op, root, comm, stream);
    }
    return ncclGroupEnd();
}
ncclResult_t ncclBroadcast(const void* from, void* to, size_t count, ncclDataType_t type, int root, ncclComm_t comm,
                           cudaStream_t stream) {
    return queue(comm, stream, comm->rank == root ? from : nullptr, count * KINDS[type].width,
                 [=](size_t at, size_t length) { memcpy(static_cast<char*>(to) + at, comm->box(root), length); });
}
ncclResult_t ncclBcast(void* data, size_t count, ncclDataType_t type, int root, ncclComm_t comm, cudaStream_t stream) {
    return ncclBroadcast(data, data, count, type, root, comm, stream);
}
ncclResult_t ncclAllGather(const void* from, void* to, size_t count, ncclDataType_t type, ncclComm_t comm,
                           cudaStream_t stream) {
    const size_t bytes = count * KINDS[type].width;
    return queue(comm, stream, from, bytes, [=](size_t at, size_t length) {
        for (int rank = 0; rank < comm->size; ++rank) memcpy(static_cast<char*>(to) + rank * bytes + at, comm->box(rank), length);
    });
}
