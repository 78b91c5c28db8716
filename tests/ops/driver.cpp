// Runs the kernels without Python, so that sanitizers and emulators can host them.
//
//   driver           prints the backends that the processor can run
//   driver BACKEND   reads cases from stdin, as test_native.py writes them, and writes each result
//   driver far       combines the ends of arrays of over 2^32 elements, and prints the last value
#include <sys/mman.h>

#include <cstdio>
#include <cstdlib>
#include <memory>
#include <string>

#include "cpu.h"
#include "cuda_body.h"

using namespace gradcode;

namespace {

void require(bool condition, const char* message) {
    if (condition) return;
    fprintf(stderr, "%s\n", message);
    exit(1);
}

template <class T>
T read_value() {
    T value;
    require(fread(&value, sizeof(T), 1, stdin) == 1, "the case is cut short");
    return value;
}

// Ends exactly where its allocation does, so the address sanitizer sees any step past it.
class Buffer {
public:
    Buffer(int64_t offset, int64_t bytes) : offset_(offset) {
        require(posix_memalign(&base_, 64, offset + bytes + !bytes) == 0, "out of memory");
        memset(base_, fill, offset + bytes);
    }
    ~Buffer() {
        for (int64_t i = 1; i <= offset_; ++i) require(data()[-i] == fill, "wrote before a buffer");
        free(base_);
    }
    unsigned char* data() { return static_cast<unsigned char*>(base_) + offset_; }

private:
    static constexpr unsigned char fill = 0xff;  // a NaN in every dtype
    void* base_;
    int64_t offset_;
};

// The job as a gather of one span or, if `split`, of spans of 0, 1, 4, 13, ... elements.
Gather as_gather(const Job& job, bool split, std::vector<int64_t>& words) {
    std::vector<int64_t> starts{0};
    for (int64_t size = 0; split && starts.back() + size < job.count; size = 3 * size + 1) {
        starts.push_back(starts.back() + size);
    }
    for (int64_t t = 0; t < job.term_count; ++t) words.push_back(bit_cast<int64_t>(job.terms[t].weight));
    words.insert(words.end(), starts.begin(), starts.end());
    words.insert(words.end(), starts.begin() + 1, starts.end());
    words.push_back(job.count);
    for (int64_t t = 0; t < job.term_count; ++t) {
        const auto address = reinterpret_cast<int64_t>(job.terms[t].data);
        for (int64_t start : starts) words.push_back(address + start * item_size(job.in_dtype));
    }
    const Table table{words.data(), job.term_count, int64_t(starts.size())};
    return {table, job.in_dtype, job.out, job.out_dtype, job.count};
}

// Plays every thread of the launch, last block first. A `block_limit` makes the threads stride.
void run_cuda_body(const Gather& gather, unsigned block_limit) {
    if (gather.count == 0) return;
    with_types(gather, [&](auto in, auto out) {
        using In = decltype(in);
        using Out = decltype(out);
        Plan plan = make_plan<In, Out>(gather);
        if (plan.blocks > block_limit) plan.blocks = block_limit;
        for (unsigned block = plan.blocks; block-- > 0;) {
            for (unsigned thread = 0; thread < block_threads; ++thread) {
                gather_thread<In>(plan, gather.table.words, static_cast<Out*>(gather.out), block, thread);
            }
        }
    });
}

void run(const std::string& name, const Job& job, int threads) {
    std::vector<int64_t> words;
    if (name == "cuda") return run_cuda_body(as_gather(job, false, words), ~0u);
    if (name == "cuda-spans") return run_cuda_body(as_gather(job, true, words), 3);
    if (name == "cpu-spans") {
        gather_cpu(as_gather(job, true, words), cpu_backends().back().kernel, threads);
        return;
    }
    CpuKernel* kernel = nullptr;
    for (const CpuBackend& backend : cpu_backends()) {
        if (name == backend.name) kernel = backend.kernel;
    }
#ifdef EMULATE_AVX512
    if (name == "avx512") kernel = combine_avx512;
#endif
    require(kernel, "no such backend");
    combine_cpu(job, kernel, threads);
}

void run_case(const std::string& name) {
    const auto in_dtype = Dtype(read_value<int64_t>()), out_dtype = Dtype(read_value<int64_t>());
    const auto term_count = read_value<int64_t>(), count = read_value<int64_t>();
    const auto alias = read_value<int64_t>(), threads = read_value<int64_t>();
    const int64_t in_size = item_size(in_dtype), out_size = item_size(out_dtype);
    Buffer separate(read_value<int64_t>() * out_size, count * out_size);

    std::vector<std::unique_ptr<Buffer>> inputs;
    std::vector<Term> terms;
    for (int64_t t = 0; t < term_count; ++t) {
        inputs.push_back(std::make_unique<Buffer>(read_value<int64_t>() * in_size, count * in_size));
        terms.push_back({inputs[t]->data(), read_value<double>()});
        require(int64_t(fread(inputs[t]->data(), in_size, count, stdin)) == count, "the case is cut short");
    }
    void* out = alias < 0 ? separate.data() : inputs[alias]->data();
    run(name, {terms.data(), term_count, in_dtype, out, out_dtype, count}, int(threads));
    fwrite(out, out_size, count, stdout);
}

// Touches only a few pages of 16 GB: the CPU kernel gets the last chunk, and one CUDA thread runs.
void run_far() {
    const int64_t count = (int64_t{1} << 32) + 4;
    void* memory = mmap(nullptr, count * sizeof(float), PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    require(memory != MAP_FAILED, "out of address space");
    float* data = static_cast<float*>(memory);
    const Term term{data, 3};
    const Job job{&term, 1, Dtype::float32, data, Dtype::float32, count};
    data[count - 1] = 1;

    const auto last_chunk = [](const Job& job, int64_t begin, int64_t end, bool bypass_cache) {
        if (end == job.count) cpu_backends()[0].kernel(job, begin, end, bypass_cache);
    };
    combine_cpu(job, last_chunk, 2);
    printf("%g\n", data[count - 1]);
    std::vector<int64_t> words;
    const Plan plan = make_plan<float, float>(as_gather(job, true, words));
    gather_thread<float>(plan, words.data(), data, 0, 0);
    printf("%g\n", data[count - 1]);
}

}  // namespace

int main(int argc, char** argv) {
    if (argc == 1) {
        for (const CpuBackend& backend : cpu_backends()) puts(backend.name);
    } else if (argv[1] == std::string("far")) {
        run_far();
    } else {
        for (auto cases = read_value<int64_t>(); cases > 0; --cases) run_case(argv[1]);
    }
}
