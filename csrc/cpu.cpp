#include "cpu.h"

#include <algorithm>
#include <atomic>

#include "workers.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace gradcode {
namespace {

// A thread is started only for work that takes several times longer than starting it.
constexpr int64_t bytes_per_thread = 4 << 20;
// Threads claim this many elements at a time, so one that loses its core holds up little.
constexpr int64_t chunk = 1 << 17;
// A larger output would leave the cache before its next use, so fetching its lines is wasted.
constexpr int64_t cached_output_bytes = 4 << 20;
// Stores that skip the cache end with a fence, which a shorter span does not repay.
constexpr int64_t cached_span_bytes = 16 << 10;

// Calls `work(begin, end)` on each chunk of `count` elements, which move `bytes` in all.
template <class Work>
int for_each_chunk(int64_t count, int64_t bytes, int max_threads, const Work& work) {
    const int64_t chunks = (count + chunk - 1) / chunk;
    std::atomic<int64_t> next{0};
    return run_on_threads(std::min({int64_t{max_threads}, bytes / bytes_per_thread, chunks}), [=, &next] {
        for (int64_t begin; (begin = next.fetch_add(chunk, std::memory_order_relaxed)) < count;) {
            work(begin, std::min(begin + chunk, count));
        }
    });
}

void gather_range(const Gather& gather, CpuKernel* kernel, int64_t begin, int64_t end, bool bypass_cache) {
    const Table& table = gather.table;
    const int64_t out_size = item_size(gather.out_dtype);
    char* const out = static_cast<char*>(gather.out);
    std::vector<Term> terms;
    int64_t written = begin;
    for (int64_t span = table.find(begin); span < table.span_count && table.start(span) < end; ++span) {
        terms.clear();
        for (int64_t t = 0; t < table.term_count; ++t) {
            if (const void* data = table.source(t, span)) terms.push_back({data, table.weight(t)});
        }
        if (terms.empty()) continue;
        const int64_t start = table.start(span);
        const int64_t low = std::max(start, begin), high = std::min(table.end(span), end);
        const Job job{terms.data(),           int64_t(terms.size()), gather.in_dtype,
                      out + start * out_size, gather.out_dtype,      table.end(span) - start};
        memset(out + written * out_size, 0, (low - written) * out_size);
        kernel(job, low - start, high - start, bypass_cache && (high - low) * out_size > cached_span_bytes);
        written = high;
    }
    memset(out + written * out_size, 0, (end - written) * out_size);
}

}  // namespace

std::vector<CpuBackend> cpu_backends() {
    std::vector<CpuBackend> backends;
#ifdef __x86_64__
    // The builtin also checks that the system saves the wide registers, but not every compiler's knows F16C.
    unsigned eax, ebx, ecx, edx;
    const bool f16c = __get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C);
    if (f16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f")) backends.push_back({"avx512", combine_avx512});
        backends.push_back({"avx2", combine_avx2});
    }
#endif
    backends.push_back({"portable", combine_portable});
    return backends;
}

int combine_cpu(const Job& job, CpuKernel* kernel, int max_threads) {
    if (job.count == 0) return 1;
    const int64_t out_bytes = job.count * item_size(job.out_dtype);
    if (job.term_count == 0) {
        memset(job.out, 0, out_bytes);
        return 1;
    }
    const bool in_place = std::any_of(job.terms, job.terms + job.term_count,
                                      [&](const Term& term) { return term.data == job.out; });
    const bool bypass_cache = !in_place && out_bytes > cached_output_bytes;
    const int64_t bytes = out_bytes + job.term_count * job.count * item_size(job.in_dtype);
    return for_each_chunk(job.count, bytes, max_threads,
                          [=](int64_t begin, int64_t end) { kernel(job, begin, end, bypass_cache); });
}

int gather_cpu(const Gather& gather, CpuKernel* kernel, int max_threads) {
    const int64_t out_bytes = gather.count * item_size(gather.out_dtype);
    const int64_t bytes = out_bytes + gather.table.term_count * gather.count * item_size(gather.in_dtype);
    return for_each_chunk(gather.count, bytes, max_threads, [=](int64_t begin, int64_t end) {
        gather_range(gather, kernel, begin, end, out_bytes > cached_output_bytes);
    });
}

}  // namespace gradcode
