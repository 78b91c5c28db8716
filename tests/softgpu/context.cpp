// The context's lock at its worst: nobody has confirmed which calls a real driver lets pass.
#include "context.h"

#include <dlfcn.h>

#include <map>

#include "streams.h"

namespace {

struct Calls {
    uint64_t all = 0, under_gil = 0;
};

std::atomic<int> loaders{0};
std::atomic<pid_t> opener{0};
std::mutex& lock = *new std::mutex;
auto& calls_by_thread() { static auto& all = *new std::map<pid_t, Calls>; return all; }

bool holds_gil() {
    static const auto check = reinterpret_cast<int (*)()>(dlsym(RTLD_DEFAULT, "PyGILState_Check"));
    return check && check();
}

}  // namespace

void enter_driver() {
    const bool under_gil = holds_gil();
    {
        std::lock_guard guard(lock);
        Calls& calls = calls_by_thread()[gettid()];
        ++calls.all, calls.under_gil += under_gil;
    }
    while (loaders) usleep(200);
}

void load_kernel() {
    enter_driver();
    ++loaders;
    drain_device();
    --loaders;
}

bool is_loading() { return loaders; }

cudaError_t open_driver() {
    pid_t first = 0;
    return opener.compare_exchange_strong(first, getpid()) || first == getpid() ? cudaSuccess
                                                                                : cudaErrorInitializationError;
}

extern "C" {

void softgpu_load_kernel() { load_kernel(); }
uint64_t softgpu_driver_calls(pid_t thread, bool under_gil) {
    std::lock_guard guard(lock);
    return under_gil ? calls_by_thread()[thread].under_gil : calls_by_thread()[thread].all;
}

}  // extern "C"
