"""The kernels' C++ outside Python: under sanitizers, with AVX-512 emulated, on ARM, and as CUDA threads."""

import platform
import shutil
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from ops.combine_cases import DTYPES, all_cases

HERE = Path(__file__).parent
CSRC = HERE.parents[1] / "csrc"
SOURCES = [HERE / "driver.cpp", *sorted(CSRC.glob("cpu*.cpp"))]
SANITIZE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
AVX2 = ["-mavx2", "-mfma", "-mf16c"]

pytestmark = pytest.mark.skipif(platform.system() != "Linux", reason="the driver is built for Linux")


def need(tool, package):
    if not shutil.which(tool):
        pytest.skip(f"needs {tool} (Debian: {package})")


def compiles(code, *flags):
    command = ["g++", *flags, "-x", "c++", "-", "-o", "/dev/null"]
    return subprocess.run(command, input=code.encode(), capture_output=True).returncode == 0


def build(folder, compiler, flags, sources):
    def compile_one(source):
        target = folder / f"{source.stem}.o"
        extra = [*AVX2, "-Wno-psabi"] if source.stem == "avx512_emulated" else []
        common = ["-std=c++17", "-ffp-contract=off", f"-I{CSRC}"]
        subprocess.run([compiler, *common, *flags, *extra, "-c", source, "-o", target], check=True)
        return target

    with ThreadPoolExecutor() as pool:
        objects = list(pool.map(compile_one, sources))
    subprocess.run([compiler, *flags, *objects, "-pthread", "-o", folder / "driver"], check=True)
    return folder / "driver"


def printed(*command):
    return subprocess.check_output(command, text=True).split()


@pytest.fixture(scope="module")
def check():
    """Runs a driver command on all cases and checks each result."""
    cases = all_cases()
    parts = [struct.pack("q", len(cases))]
    for case in cases:
        dtypes = DTYPES.index(case.inputs.dtype), DTYPES.index(case.out_dtype)
        parts.append(
            struct.pack("7q", *dtypes, *case.inputs.shape, case.alias, case.threads, case.offsets[-1])
        )
        for row, weight, offset in zip(case.inputs, case.weights, case.offsets, strict=False):
            parts += [struct.pack("qd", offset, weight), row.view(torch.uint8).numpy() if len(row) else b""]
    request = b"".join(parts)

    def run(*command):
        process = subprocess.run(command, input=request, capture_output=True, timeout=300)
        assert process.returncode == 0, process.stderr.decode()
        output = torch.frombuffer(bytearray(process.stdout), dtype=torch.uint8)
        sizes = [case.inputs.shape[1] * case.out_dtype.itemsize for case in cases]
        for case, result in zip(cases, output.split(sizes), strict=True):
            case.check(result.clone().view(case.out_dtype))

    return run


@pytest.fixture(scope="module")
def has_simde():
    need("g++", "g++")
    return platform.machine() == "x86_64" and compiles("#include <simde/simde-common.h>", "-E")


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory, has_simde):
    if not compiles("int main() {}", *SANITIZE):
        pytest.skip("needs g++'s sanitizer libraries (Debian: libasan8 libubsan1)")
    folder = tmp_path_factory.mktemp("sanitized")
    if not has_simde:
        return build(folder, "g++", SANITIZE, SOURCES)
    sources = [HERE / "avx512_emulated.cpp" if path.stem == "cpu_avx512" else path for path in SOURCES]
    return build(folder, "g++", [*SANITIZE, "-DEMULATE_AVX512"], sources)


@pytest.mark.parametrize("backend", ["portable", "avx2", "avx512"])
def test_cpu_kernel_under_sanitizers(check, sanitized, has_simde, backend):
    emulated = backend == "avx512" and has_simde
    if ("avx2" if emulated else backend) not in printed(sanitized):
        pytest.skip(f"needs {backend}; AVX2 and SIMDe (Debian: libsimde-dev) can stand in for avx512")
    check(sanitized, backend)


@pytest.mark.parametrize("launch", ["cuda", "cuda-spans"])
def test_cuda_threads_on_the_host_under_sanitizers(check, sanitized, launch):
    check(sanitized, launch)


def test_cpu_gather_under_sanitizers(check, sanitized):
    check(sanitized, "cpu-spans")


def test_indices_pass_32_bits(sanitized):
    assert printed(sanitized, "far") == ["3", "9"]


def test_arm_build_under_emulation(check, tmp_path):
    need("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu")
    need("qemu-aarch64", "qemu-user")
    driver = build(tmp_path, "aarch64-linux-gnu-g++", ["-O1", "-static"], SOURCES)
    assert printed("qemu-aarch64", driver) == ["portable"]
    check("qemu-aarch64", driver, "portable")
