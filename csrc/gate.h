// The only way to an NCCL communicator. It keeps calls and the abort apart, as NCCL requires, and it aborts
// from a thread that needs neither the GIL nor, by then, any CUDA call.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <limits>
#include <memory>
#include <mutex>
#include <thread>

namespace gradcode {

class Gate {
public:
    using Arguments = std::array<uintptr_t, 7>;
    // What a call gives once the gate is closed. NCCL's own results are not negative.
    static constexpr int refused = -1;

    // The functions are the addresses of ncclCommAbort and cudaSetDevice.
    Gate(uintptr_t communicator, uintptr_t abort, uintptr_t set_device, int device) {
        std::thread([=, state = state_] {
            // Some versions of NCCL would otherwise leave a context on GPU 0.
            reinterpret_cast<int (*)(int)>(set_device)(device);
            state->await_closing();
            {
                const std::lock_guard no_call(state->calling);
            }
            reinterpret_cast<int (*)(uintptr_t)>(abort)(communicator);
            state->set(state->aborted);
        }).detach();
    }

    // NCCL's functions take only integers and pointers, so one signature serves those with fewer too.
    int call(uintptr_t function, const Arguments& a) {
        using Word = uintptr_t;
        const std::lock_guard guard(state_->calling);
        if (state_->closed) return refused;
        return reinterpret_cast<int (*)(Word, Word, Word, Word, Word, Word, Word)>(function)(
            a[0], a[1], a[2], a[3], a[4], a[5], a[6]);
    }

    // Refuses further calls, and aborts once the current one has returned.
    void close() { state_->set(state_->closed); }

    bool await_abort(double seconds) {
        std::unique_lock guard(state_->lock);
        const auto done = [&] { return state_->aborted.load(); };
        return state_->changed.wait_for(guard, std::chrono::duration<double>(seconds), done);
    }

    // While it is busy, the gate closes by itself if the latest heartbeat's seconds have run out.
    void set_busy(bool busy) { state_->busy = busy; }
    void heartbeat(double seconds) { state_->ticks_left = int64_t(seconds * 1000 / tick.count()); }

private:
    static constexpr std::chrono::milliseconds tick{100};

    struct State {
        std::mutex calling, lock;
        std::condition_variable changed;
        std::atomic<bool> closed{false}, aborted{false}, busy{false};
        // Counting ticks leaves out any time for which the whole process was frozen.
        std::atomic<int64_t> ticks_left{std::numeric_limits<int64_t>::max()};

        void set(std::atomic<bool>& flag) {
            const std::lock_guard guard(lock);
            flag = true;
            changed.notify_all();
        }
        void await_closing() {
            std::unique_lock guard(lock);
            while (!changed.wait_for(guard, tick, [&] { return closed.load(); })) {
                if (busy && --ticks_left < 0) closed = true;
            }
        }
    };

    const std::shared_ptr<State> state_ = std::make_shared<State>();
};

}  // namespace gradcode
