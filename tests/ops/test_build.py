"""Building from an sdist when tools are missing or broken, and loading what was built."""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from torch_gradcode.ops import native

ROOT = Path(__file__).parents[2]

SCRIPT = """
import array, _torch_gradcode as kernel
data = array.array("f", range(1000))
address, best = data.buffer_info()[0], kernel.cpu_backends()[0]
kernel.combine_cpu(address, 0, [address] * 2, 0, [2, 1], len(data), 1, best)
print(best, kernel.has_cuda, sum(data) == 3 * sum(range(1000)))
"""


def build(kind, source, target, **environment):
    code = f"from setuptools import build_meta; build_meta.build_{kind}({str(target)!r})"
    environment = {**os.environ, "GRADCODE_CUDA": "auto", **environment}
    return subprocess.run(
        [sys.executable, "-c", code], cwd=source, env=environment, capture_output=True, text=True
    )


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    pytest.importorskip("pybind11")
    pytest.importorskip("setuptools", minversion="70.1")
    source, target = tmp_path_factory.mktemp("checkout"), tmp_path_factory.mktemp("sdist")
    for name in ("csrc", "torch_gradcode"):
        shutil.copytree(ROOT / name, source / name)
    for path in ROOT.iterdir():
        if path.is_file() and path.suffix != ".so":
            shutil.copy(path, source)
    process = build("sdist", source, target)
    assert process.returncode == 0, process.stderr
    return next(target.glob("*.tar.gz"))


@pytest.fixture
def source(sdist, tmp_path):
    subprocess.run(["tar", "-xf", sdist, "-C", tmp_path], check=True)
    return next(tmp_path.glob("torch*gradcode-*"))


@pytest.fixture
def broken_toolkit(tmp_path):
    nvcc = tmp_path / "toolkit" / "bin" / "nvcc"
    nvcc.parent.mkdir(parents=True)
    nvcc.write_text("#!/bin/sh\nexit 1\n")
    nvcc.chmod(0o755)
    return str(nvcc.parents[1])


def test_sdist_has_all_sources(source):
    assert sorted(os.listdir(source / "csrc")) == sorted(os.listdir(ROOT / "csrc"))


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_a_failing_nvcc_keeps_the_cpu_kernel(source, broken_toolkit, tmp_path):
    # Optimising is most of a build's time, and all other tests run on an optimised kernel.
    compiler = tmp_path / "g++"
    compiler.write_text('#!/bin/sh\nexec g++ "$@" -O0\n')
    compiler.chmod(0o755)
    process = build("wheel", source, tmp_path, CUDA_HOME=broken_toolkit, CC=str(compiler), CXX=str(compiler))
    assert process.returncode == 0 and "building for the CPU alone" in process.stderr, process.stderr
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    output = subprocess.check_output([sys.executable, "-S", "-c", SCRIPT], cwd=tmp_path / "site", text=True)
    assert output.split()[1:] == ["False", "True"]


def test_cuda_can_be_required(source, broken_toolkit, tmp_path):
    process = build("wheel", source, tmp_path, CUDA_HOME=broken_toolkit, GRADCODE_CUDA="1")
    assert process.returncode != 0 and "unset GRADCODE_CUDA" in process.stderr


def test_no_compiler_still_gives_a_package(source, tmp_path):
    absent = str(tmp_path / "absent")
    process = build("wheel", source, tmp_path, CC=absent, CXX=absent, GRADCODE_CUDA="0")
    assert process.returncode == 0, process.stderr
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert "torch_gradcode/ops/native.py" in names and not any(name.endswith(".so") for name in names)


@pytest.mark.parametrize(
    ("module", "remedy"),
    [(None, "Install a C"), (SimpleNamespace(interface=0), "another version. Reinstall")],
)
def test_a_missing_or_stale_kernel_warns_once(monkeypatch, module, remedy):
    monkeypatch.setitem(sys.modules, "_torch_gradcode", module)
    spec = importlib.util.spec_from_file_location("fresh", native.__file__)
    fresh = importlib.util.module_from_spec(spec)
    with pytest.warns(RuntimeWarning, match=remedy) as caught:
        spec.loader.exec_module(fresh)
        assert fresh.cpu_backend == "torch" and not fresh.runs_on_cuda(0)
    assert len(caught) == 1


@pytest.mark.skipif(native.extension is None, reason="the kernel is not built")
@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates other x86-64 processors")
@pytest.mark.skipif(not shutil.which("qemu-x86_64"), reason="needs qemu-x86_64 (Debian: qemu-user)")
@pytest.mark.parametrize(
    ("cpu", "best"), [("qemu64", "portable"), ("IvyBridge", "portable"), ("Haswell", "avx2")]
)
def test_the_installed_kernel_runs_on_older_processors(cpu, best):
    command = ["qemu-x86_64", "-cpu", cpu, sys.executable, "-S", "-c", SCRIPT]
    output = subprocess.check_output(command, cwd=Path(native.extension.__file__).parent, text=True)
    assert output.split()[::2] == [best, "True"]
