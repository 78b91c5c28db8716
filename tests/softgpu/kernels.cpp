// Compiles csrc/cuda_launch.cu as plain C++, and registers stand-ins that play each thread of its kernels.
#include <cuda_runtime.h>

#pragma GCC visibility push(default)
#include "launch.h"
#pragma GCC visibility pop

#undef __global__
#undef __grid_constant__
#undef __launch_bounds__
#define __global__
#define __grid_constant__
#define __launch_bounds__(...)
static thread_local uint3 blockIdx, threadIdx;

#include "cuda_launch.cu"

namespace gradcode {
namespace {

template <class In>
bool sources_on_device(const Table& table, int device) {
    for (int64_t term = 0; term < table.term_count; ++term) {
        for (int64_t span = 0; span < table.span_count; ++span) {
            const void* source = table.source(term, span);
            const size_t bytes = (table.end(span) - table.start(span)) * sizeof(In);
            if (source && !on_device(source, bytes, device)) return false;
        }
    }
    return true;
}

Table table_of(const Plan& plan, const int64_t* words) { return {words, plan.term_count, plan.span_count}; }
Table table_of(const Plan& plan, const InlineWords& words) { return table_of(plan, words.values); }

template <class In, class Out, class Words>
void stand_in_for(void (*kernel)(Plan, Out*, Words)) {
    const auto stand_in = [=](void** arguments, dim3 grid, dim3 block, int device) -> KernelRun {
        const Plan plan = *static_cast<Plan*>(arguments[0]);
        Out* const out = *static_cast<Out**>(arguments[1]);
        const Words words = *static_cast<Words*>(arguments[2]);
        const Table table = table_of(plan, words);
        // A table in device memory holds its pointers only once the stream has come to the launch.
        const bool reachable = std::is_pointer_v<Words>
                                   ? on_device(table.words, table.size() * sizeof(int64_t), device)
                                   : sources_on_device<In>(table, device);
        if (!reachable || !on_device(out, plan.count * sizeof(Out), device)) return {};
        return [=] {
            if (!sources_on_device<In>(table_of(plan, words), device)) return false;
            for (blockIdx.x = 0; blockIdx.x < grid.x; ++blockIdx.x) {
                for (threadIdx.x = 0; threadIdx.x < block.x; ++threadIdx.x) kernel(plan, out, words);
            }
            return true;
        };
    };
    register_stand_in(reinterpret_cast<const void*>(kernel), stand_in);
}

template <class In, class... Outs>
void stand_ins_from() {
    (stand_in_for<In>(gather_inline<In, Outs>), ...);
    (stand_in_for<In>(gather_table<In, Outs>), ...);
}

template <class... Types>
bool stand_ins_between() {
    (stand_ins_from<Types, Types...>(), ...);
    return true;
}

const bool registered = stand_ins_between<float, double, Half, BFloat>();

}  // namespace
}  // namespace gradcode
