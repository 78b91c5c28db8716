// One combine, as the CPU kernels receive it.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <type_traits>

#include "floats.h"

namespace gradcode {

// Numbered like DTYPE_CODES in ops/native.py.
enum class Dtype : int { float32, float64, float16, bfloat16 };

struct Term {
    const void* data;
    double weight;
};

// out[i] = sum of weight * data[i] over the terms, in their order.
// `out` is either apart from a term's data or exactly that data.
struct Job {
    const Term* terms;
    int64_t term_count;
    Dtype in_dtype;
    void* out;
    Dtype out_dtype;
    int64_t count;
};

template <class In, class Out>
using Accumulator = std::conditional_t<sizeof(In) == 8 || sizeof(Out) == 8, double, float>;

// Calls `visit` with a value of the element type.
template <class Visit>
auto with_type(Dtype dtype, Visit visit) {
    switch (dtype) {
        case Dtype::float32: return visit(float{});
        case Dtype::float64: return visit(double{});
        case Dtype::float16: return visit(Half{});
        case Dtype::bfloat16: return visit(BFloat{});
    }
    throw std::invalid_argument("unknown dtype code: reinstall torch_gradcode");
}

// Calls `visit` with values of the input and output element types.
template <class AnyJob, class Visit>
auto with_types(const AnyJob& job, Visit visit) {
    return with_type(job.in_dtype, [&](auto in) {
        return with_type(job.out_dtype, [&](auto out) { return visit(in, out); });
    });
}

inline int64_t item_size(Dtype dtype) {
    return with_type(dtype, [](auto value) { return int64_t{sizeof(value)}; });
}

// How many of `count` elements lie before the first boundary of `alignment` bytes.
template <class T>
int64_t unaligned_head(const T* data, uintptr_t alignment, int64_t count) {
    const int64_t head = (0 - reinterpret_cast<uintptr_t>(data)) % alignment / sizeof(T);
    return head < count ? head : count;
}

}  // namespace gradcode
