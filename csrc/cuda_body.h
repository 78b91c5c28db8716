// The CUDA kernel's launch plan and the work of one thread. Plain C++ compiles it too, so tests run it.
#pragma once

#include "gather.h"

namespace gradcode {

constexpr int block_threads = 256;
constexpr int64_t max_blocks = 1 << 16;
constexpr int vector_bytes = 16;

// A thread looks up its span once for several vectors.
constexpr int thread_vectors = 4;
constexpr int tile_vectors = block_threads * thread_vectors;

// The output is cut into equal vectors, whatever its spans, so all blocks have the same work.
// Vector v starts at element v * lanes - shift.
struct Plan {
    int64_t count, term_count, span_count, tiles;
    int shift;
    bool vector_stores;
    unsigned blocks;
};

template <class T, int lanes>
struct alignas(sizeof(T) * lanes < vector_bytes ? sizeof(T) * lanes : vector_bytes) Pack {
    T values[lanes];
};

template <class In, class Out>
Plan make_plan(const Gather& gather) {
    constexpr int lanes = vector_bytes / sizeof(In);
    const Table& table = gather.table;
    Plan plan{gather.count, table.term_count, table.span_count, 0, 0, false, 0};
    // A lone span follows its first input's alignment. A bucket's spans start on boundaries.
    if (table.span_count == 1 && table.term_count > 0) {
        plan.shift = (reinterpret_cast<uintptr_t>(table.source(0, 0)) / sizeof(In) - table.start(0)) % lanes;
    }
    const uintptr_t first_store = reinterpret_cast<uintptr_t>(gather.out) - plan.shift * sizeof(Out);
    plan.vector_stores = first_store % alignof(Pack<Out, lanes>) == 0;
    plan.tiles = (gather.count + plan.shift - 1) / (tile_vectors * lanes) + 1;
    plan.blocks = unsigned(plan.tiles < max_blocks ? plan.tiles : max_blocks);
    return plan;
}

template <class Packed>
GRADCODE_INLINE Packed load_pack(const void* from) {
#ifdef __CUDA_ARCH__
    // Names the address space, which the compiler cannot infer for a pointer read from a table.
    // Not __ldg: its cache is for data that the kernel never writes, and `out` may be an input.
    if constexpr (sizeof(Packed) == vector_bytes) {
        return bit_cast<Packed>(__ldcs(static_cast<const uint4*>(from)));
    }
#endif
    return *static_cast<const Packed*>(from);
}

template <class Packed>
GRADCODE_INLINE void store_pack(void* to, const Packed& pack) {
#ifdef __CUDA_ARCH__
    // A plain assignment would be merged with the unaligned branch into stores of single elements.
    using Word = std::conditional_t<alignof(Packed) == 16, uint4,
                                    std::conditional_t<alignof(Packed) == 8, uint2, unsigned>>;
    constexpr int count = sizeof(Packed) / sizeof(Word);
    const auto words = bit_cast<Pack<Word, count>>(pack);
    for (int word = 0; word < count; ++word) __stwb(static_cast<Word*>(to) + word, words.values[word]);
#else
    *static_cast<Packed*>(to) = pack;
#endif
}

// A span, or the gap before one.
struct Stretch {
    int64_t span, start, end;
    bool has_sources;
    bool all_aligned;  // no source is null, and each has the plan's vectors on 128-bit boundaries
};

template <class In>
GRADCODE_INLINE Stretch stretch_at(const Plan& plan, const Table& table, int64_t index) {
    const int64_t span = table.find(index);
    const int64_t start = span < table.span_count ? table.start(span) : plan.count;
    if (index < start) return {span, index, start, false, false};
    Stretch stretch{span, start, table.end(span), false, true};
    const uintptr_t lead = (start + plan.shift) * sizeof(In);
    for (int64_t t = 0; t < table.term_count; ++t) {
        const auto address = reinterpret_cast<uintptr_t>(table.source(t, span));
        stretch.has_sources |= address != 0;
        stretch.all_aligned &= address != 0 && (address - lead) % vector_bytes == 0;
    }
    return stretch;
}

template <class In, int lanes, class Acc>
GRADCODE_INLINE void add_pack(Acc (&sums)[lanes], Acc weight, const Pack<In, lanes>& pack) {
    for (int lane = 0; lane < lanes; ++lane) {
        sums[lane] = std::fma(weight, Acc(widen(pack.values[lane])), sums[lane]);
    }
}

template <class In, class Out, int lanes>
GRADCODE_INLINE Pack<Out, lanes> sum_at(const Table& table, const Stretch& stretch, int64_t index) {
    using Acc = Accumulator<In, Out>;
    using Inputs = Pack<In, lanes>;
    if (!stretch.has_sources) return {};
    const int64_t offset = index - stretch.start;
    Acc sums[lanes];
    for (Acc& sum : sums) sum = Acc(-0.0);  // unlike +0.0, this leaves every addend unchanged
    if (lanes > 1 && stretch.all_aligned) {
#ifdef __CUDA_ARCH__
#pragma unroll 4  // keeps several loads in flight
#endif
        for (int64_t t = 0; t < table.term_count; ++t) {
            const In* source = static_cast<const In*>(table.source(t, stretch.span));
            add_pack(sums, Acc(table.weight(t)), load_pack<Inputs>(source + offset));
        }
    } else {
#ifdef __CUDA_ARCH__
#pragma unroll 1
#endif
        for (int64_t t = 0; t < table.term_count; ++t) {
            const In* source = static_cast<const In*>(table.source(t, stretch.span));
            if (!source) continue;
            Inputs pack;
            if (reinterpret_cast<uintptr_t>(source + offset) % alignof(Inputs) == 0) {
                pack = load_pack<Inputs>(source + offset);
            } else {
                for (int lane = 0; lane < lanes; ++lane) pack.values[lane] = source[offset + lane];
            }
            add_pack(sums, Acc(table.weight(t)), pack);
        }
    }
    Pack<Out, lanes> result;
    for (int lane = 0; lane < lanes; ++lane) narrow(sums[lane], result.values[lane]);
    return result;
}

// Writes the vector at `index`. `stretch` is the last one that this thread met.
template <class In, class Out>
GRADCODE_INLINE void gather_vector(const Plan& plan, const Table& table, Out* out, int64_t index,
                                   Stretch& stretch) {
    constexpr int lanes = vector_bytes / sizeof(In);
    for (int64_t at = index < 0 ? 0 : index; at < index + lanes && at < plan.count; ++at) {
        if (at >= stretch.end) stretch = stretch_at<In>(plan, table, at);
        if (at == index && index + lanes <= stretch.end) {
            const auto result = sum_at<In, Out, lanes>(table, stretch, index);
            if (plan.vector_stores) return store_pack(out + index, result);
            for (int lane = 0; lane < lanes; ++lane) out[index + lane] = result.values[lane];
            return;
        }
        // The vector crosses an edge, so it goes element by element.
        out[at] = sum_at<In, Out, 1>(table, stretch, at).values[0];
    }
}

// Each element is read and written by one thread alone, which makes writing over an input safe.
template <class In, class Out>
GRADCODE_INLINE void gather_thread(const Plan& plan, const int64_t* words, Out* out, unsigned block,
                                   unsigned thread) {
    constexpr int lanes = vector_bytes / sizeof(In);
    const Table table{words, plan.term_count, plan.span_count};
    Stretch stretch{};
    for (int64_t tile = block; tile < plan.tiles; tile += plan.blocks) {
#ifdef __CUDA_ARCH__
#pragma unroll 1
#endif
        for (unsigned vector = thread; vector < tile_vectors; vector += block_threads) {
            gather_vector<In>(plan, table, out, (tile * tile_vectors + vector) * lanes - plan.shift, stretch);
        }
    }
}

}  // namespace gradcode
