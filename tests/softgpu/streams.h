// A stream: work runs in order on a thread of its own, and a ticket tells how far it has come.
#pragma once

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

enum Counter {
    TO_HOST, TO_DEVICE, HOST_WAITS, NCCL_BYTES, KERNEL_LAUNCHES, NCCL_CONNECTIONS, NCCL_ABORTS, GRAPH_REPLAYS,
    COUNTERS
};
extern std::atomic<uint64_t> counters[COUNTERS];

// Read at each use, so that a test can change it in mid-run.
inline int setting(const char* name, int otherwise) { return getenv(name) ? atoi(getenv(name)) : otherwise; }

inline double seconds_now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

class Stream {
public:
    const int device;

    Stream(int device, int lag) : device(device), lag_(lag) {}

    uint64_t push(std::function<void()> work) {
        std::lock_guard guard(lock_);
        if (!pushed_) std::thread([this] { run(); }).detach();
        queue_.push_back(std::move(work));
        changed_.notify_all();
        return ++pushed_;
    }
    uint64_t last() { std::lock_guard guard(lock_); return pushed_; }
    bool passed(uint64_t ticket) { std::lock_guard guard(lock_); return done_ >= ticket; }
    void wait(uint64_t ticket) {
        std::unique_lock guard(lock_);
        changed_.wait(guard, [&] { return done_ >= ticket; });
    }
    void drain() { wait(last()); }

private:
    void run() {
        for (std::unique_lock guard(lock_);; ++done_, changed_.notify_all()) {
            changed_.wait(guard, [&] { return !queue_.empty(); });
            const auto work = std::move(queue_.front());
            queue_.pop_front();
            guard.unlock();
            if (lag_) usleep(lag_);
            work();
            guard.lock();
        }
    }

    const int lag_;
    std::mutex lock_;
    std::condition_variable changed_;
    std::deque<std::function<void()>> queue_;
    uint64_t pushed_ = 0, done_ = 0;
};

Stream* resolve(void* handle);
// Waits for all streams of the calling thread's device.
void drain_device();
