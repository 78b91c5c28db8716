// One gather: many combines, each into its own span of one output. A plain combine is a gather of one span.
#pragma once

#include "job.h"

namespace gradcode {

// A view of 64-bit words, as pack_table in ops/native.py writes them: each term's weight, each span's
// start, each span's end, and then each term's address for each span.
struct Table {
    const int64_t* words;
    int64_t term_count, span_count;

    GRADCODE_INLINE int64_t size() const { return term_count + (2 + term_count) * span_count; }
    GRADCODE_INLINE double weight(int64_t term) const { return bit_cast<double>(words[term]); }
    GRADCODE_INLINE int64_t start(int64_t span) const { return words[term_count + span]; }
    GRADCODE_INLINE int64_t end(int64_t span) const { return words[term_count + span_count + span]; }

    // Null stands for zeros.
    GRADCODE_INLINE const void* source(int64_t term, int64_t span) const {
        return reinterpret_cast<const void*>(words[term_count + (2 + term) * span_count + span]);
    }

    // The first span that ends after `index`, or `span_count`.
    GRADCODE_INLINE int64_t find(int64_t index) const {
        int64_t low = 0, high = span_count;
        while (low < high) {
            const int64_t middle = (low + high) >> 1;
            if (end(middle) > index) {
                high = middle;
            } else {
                low = middle + 1;
            }
        }
        return low;
    }
};

// The spans ascend, are disjoint and lie within `count`. Elements outside them become zero.
struct Gather {
    Table table;
    Dtype in_dtype;
    void* out;
    Dtype out_dtype;
    int64_t count;
};

}  // namespace gradcode
