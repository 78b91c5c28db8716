// The Python binding. It takes addresses, not tensors, so it depends on no version of torch.
// contiguous.py and gather.py, in torch_gradcode/ops, vouch for the memory behind them.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <exception>
#include <string>

#include "cpu.h"
#include "cuda_launch.h"
#include "gate.h"

namespace py = pybind11;

namespace gradcode {
namespace {

// Raise it, with INTERFACE in ops/native.py, whenever a signature or a meaning changes.
constexpr int interface_version = 2;

using Addresses = std::vector<uintptr_t>;
using Weights = std::vector<double>;

void* checked_pointer(uintptr_t address, Dtype dtype, int64_t count) {
    const int64_t size = item_size(dtype);
    if (count > 0 && address == 0) throw py::value_error("a tensor has no memory: pass an allocated one");
    if (address % size != 0) throw py::value_error("a tensor is not aligned to its dtype: pass its clone()");
    return reinterpret_cast<void*>(address);
}

// The job points into `terms`.
Job make_job(std::vector<Term>& terms, uintptr_t out, int out_code, const Addresses& inputs, int in_code,
             const Weights& weights, int64_t count) {
    if (count < 0 || inputs.size() != weights.size()) {
        throw py::value_error("pass one weight an input, and a count that is not negative");
    }
    const Dtype in_dtype{in_code}, out_dtype{out_code};
    terms.reserve(inputs.size());
    for (size_t i = 0; i < inputs.size(); ++i) {
        terms.push_back({checked_pointer(inputs[i], in_dtype, count), weights[i]});
    }
    return {terms.data(), int64_t(terms.size()), in_dtype, checked_pointer(out, out_dtype, count), out_dtype,
            count};
}

// The gather points into `words`.
Gather make_gather(std::vector<int64_t>& words, uintptr_t out, int out_code, int64_t count,
                   const std::string& packed, int64_t term_count, int64_t span_count, int in_code) {
    words.resize(packed.size() / sizeof(int64_t));
    std::copy_n(packed.data(), words.size() * sizeof(int64_t), reinterpret_cast<char*>(words.data()));
    const Table table{words.data(), term_count, span_count};
    if (count < 0 || term_count < 0 || span_count < 0 || table.size() != int64_t(words.size())) {
        throw py::value_error("the table does not match its counts: build it with pack_table");
    }
    const Dtype in_dtype{in_code}, out_dtype{out_code};
    for (int64_t t = 0; t < term_count; ++t) {
        for (int64_t span = 0; span < span_count; ++span) {
            checked_pointer(reinterpret_cast<uintptr_t>(table.source(t, span)), in_dtype, 0);
        }
    }
    return {table, in_dtype, checked_pointer(out, out_dtype, count), out_dtype, count};
}

// Not py::gil_scoped_release. Python ends a daemon thread that asks for the GIL during exit by
// unwinding it, and unwinding out of that guard's destructor aborts the process.
template <class Work>
void without_gil(Work work) {
    std::exception_ptr error;
    PyThreadState* state = PyEval_SaveThread();
    try {
        work();
    } catch (const std::exception&) {
        error = std::current_exception();
    }
    PyEval_RestoreThread(state);
    if (error) std::rethrow_exception(error);
}

const std::vector<CpuBackend>& backends() {
    static const auto& all = *new auto(cpu_backends());  // outlives daemon threads
    return all;
}

// Calls `run(kernel, threads)` for a job that touches `elements`, and returns the threads that it used.
template <class Run>
int run_on_cpu(const std::string& name, int64_t elements, int threads, Run run) {
    CpuKernel* kernel = nullptr;
    for (const CpuBackend& backend : backends()) {
        if (name == backend.name) kernel = backend.kernel;
    }
    if (!kernel) throw py::value_error("cannot run " + name + " here: choose from cpu_backends()");
    // Getting the GIL back from a busy thread takes milliseconds, and a tiny job microseconds.
    if (elements <= 1 << 16) return run(kernel, 1);
    without_gil([&] { threads = run(kernel, threads); });
    return threads;
}

void define_cpu(py::module_& module) {
    module.def("cpu_backends", [] {
        std::vector<std::string> names;
        for (const CpuBackend& backend : backends()) names.push_back(backend.name);
        return names;
    });
    module.def("combine_cpu", [](uintptr_t out, int out_code, const Addresses& inputs, int in_code,
                                 const Weights& weights, int64_t count, int threads,
                                 const std::string& name) {
        std::vector<Term> terms;
        const Job job = make_job(terms, out, out_code, inputs, in_code, weights, count);
        return run_on_cpu(name, count * (job.term_count + 1), threads,
                          [&](CpuKernel* kernel, int most) { return combine_cpu(job, kernel, most); });
    });
    module.def("gather_cpu", [](uintptr_t out, int out_code, int64_t count, const std::string& table,
                                int64_t terms, int64_t spans, int in_code, int threads,
                                const std::string& name) {
        std::vector<int64_t> words;
        const Gather gather = make_gather(words, out, out_code, count, table, terms, spans, in_code);
        return run_on_cpu(name, count * (terms + 1), threads,
                          [&](CpuKernel* kernel, int most) { return gather_cpu(gather, kernel, most); });
    });
}

void define_cuda(py::module_& module) {
#ifdef GRADCODE_WITH_CUDA
    module.attr("has_cuda") = true;
    module.attr("cuda_inline_bytes") = cuda_inline_words * sizeof(int64_t);
    module.def("cuda_problem", [](int device) {
        std::string problem;
        without_gil([&] { problem = cuda_problem(device); });
        return problem;
    });
    module.def("gather_cuda", [](uintptr_t out, int out_code, int64_t count, const std::string& table,
                                 int64_t terms, int64_t spans, int in_code, int device, uintptr_t stream,
                                 uintptr_t device_table) {
        std::vector<int64_t> words;
        const Gather gather = make_gather(words, out, out_code, count, table, terms, spans, in_code);
        without_gil([&] {
            gather_cuda(gather, reinterpret_cast<const int64_t*>(device_table), device,
                        reinterpret_cast<void*>(stream));
        });
    });
#else
    module.attr("has_cuda") = false;
#endif
}

void define_gate(py::module_& module) {
    py::class_<Gate>(module, "Gate", py::module_local())
        .def(py::init<uintptr_t, uintptr_t, uintptr_t, int>())
        .def("close", &Gate::close)
        .def("set_busy", &Gate::set_busy)
        .def("heartbeat", &Gate::heartbeat)
        .def("call",
             [](Gate& gate, uintptr_t function, const Gate::Arguments& arguments) {
                 int result = 0;
                 without_gil([&] { result = gate.call(function, arguments); });
                 return result;
             })
        .def("await_abort", [](Gate& gate, double seconds) {
            bool done = false;
            without_gil([&] { done = gate.await_abort(seconds); });
            return done;
        });
}

}  // namespace
}  // namespace gradcode

PYBIND11_MODULE(_torch_gradcode, module) {
    module.attr("interface") = gradcode::interface_version;
    gradcode::define_cpu(module);
    gradcode::define_cuda(module);
    gradcode::define_gate(module);
}
