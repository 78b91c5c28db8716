# make demo   race stock DDP, eager and on demand on 7 ranks, one of them slow
# make quick  run about a minute of the tests
# make test   run all the tests
# make lint   run ruff and mypy
# make gpu    test and measure on this machine's GPUs, in 9 minutes (docs/gpus.md)
#
# All but the last set up .venv, or the environment in VENV=. ARGS= goes to the demo, pytest or tests/gpu_run.py.

VENV ?= .venv
PYTHON ?= python3
ARGS ?=
# Most tests wait for ranks rather than compute, so more workers than cores pay.
WORKERS ?= 5

# tests/conftest.py forms the groups and orders them.
SPREAD = -n $(WORKERS) --dist loadgroup --no-loadscope-reorder
PY := $(VENV)/bin/python
FOUND := $(if $(wildcard $(PY)),$(PY),$(PYTHON))
PIP ?= "$(PY)" -m pip --disable-pip-version-check --quiet
# test-core leaves out the frameworks, whose tests then skip.
EXTRA ?= test
# Marks an environment that was made here. Any other gets the requirements, but not this package.
OURS := $(VENV)/.gradcode-made
NO_VISION := $(VENV)/.gradcode-no-torchvision
LOOPBACK := $(if $(filter Darwin,$(shell uname -s)),lo0,lo)
DEMO := GLOO_SOCKET_IFNAME=$(LOOPBACK) NCCL_SOCKET_IFNAME=$(LOOPBACK) OMP_NUM_THREADS=1 \
	"$(PY)" -m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=7 examples/demo.py \
	--redundancy ddp eager on_demand

# This checkout is what runs, even if the environment holds another copy.
export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
# Or every process that a test starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

# $(call install,EXTRAS,MORE PACKAGES). pip leaves alone what is there already.
install = wanted=$$("$(PY)" .ci/requirements.py $(1)) && echo "$$wanted" | $(PIP) install -r /dev/stdin $(2)
KERNEL = _torch_gradcode$$("$(PY)" -c 'import sysconfig; print(sysconfig.get_config_var("EXT_SUFFIX"))')

.PHONY: demo quick test test-gpus-and-restarts lint gpu gpu-rehearsal venv package test-env
.NOTPARALLEL:

demo: package
	@$(call install,demo)
	$(DEMO) $(ARGS)

# Each worker costs some seconds to start.
quick: WORKERS = 2
quick: test-env
	"$(PY)" -m pytest $(SPREAD) -m "not slow" $(ARGS)

test: test-env
	"$(PY)" -m pytest $(SPREAD) $(ARGS)

test-gpus-and-restarts: test-env
	"$(PY)" -m pytest $(SPREAD) tests/softgpu tests/supervise tests/torch_internals tests/ops/test_cuda.py \
		tests/*/test_*gpus.py tests/training/test_lockstep.py tests/exchange/test_check.py $(ARGS)

lint: venv
	@$(call install,lint demo plot lightning transformers)
	"$(PY)" -m ruff check . .ci
	"$(PY)" -m ruff format --check . .ci
	"$(PY)" -m mypy

# Neither installs anything.
gpu:
	"$(FOUND)" tests/gpu_run.py $(ARGS)

gpu-rehearsal:
	SOFTGPU_DEVICES=1 PYTHONPATH="$$PYTHONPATH:tests" "$(FOUND)" -m softgpu tests/gpu_run.py $(ARGS)

venv:
	@test -x "$(PY)" || { echo "Creating $(VENV)"; $(PYTHON) -m venv "$(VENV)" && touch "$(OURS)"; }
	@echo "Checking $(VENV). Installing torch, if it is missing, takes some minutes."

package: venv
	@source="$(CURDIR) $$(cksum < pyproject.toml)"; \
	if test -f "$(OURS)" && test "$$(cat "$(OURS)")" != "$$source"; then \
		echo "Building and installing this checkout"; \
		$(PIP) install --no-deps --editable . && echo "$$source" > "$(OURS)"; \
	elif test ! -f $(KERNEL) || test -n "$$(find csrc setup.py -type f -newer $(KERNEL))"; then \
		echo "Building the kernel"; \
		$(call install,build) && "$(PY)" setup.py --quiet build_ext --inplace; \
	fi

# torchvision is optional. One that cannot load is removed again, as it would break Lightning's import.
test-env: package
	@$(call install,$(EXTRA) build)
	@torch=$$("$(PY)" .ci/requirements.py | sed -n 's/^torch==//p'); \
	test $(EXTRA) != test || $(PIP) show torchvision >/dev/null 2>&1 || test "$$(cat "$(NO_VISION)" 2>/dev/null)" = "$$torch" || { \
		if ! { $(call install,,torchvision); }; then \
			echo "torchvision did not install, so its tests will skip"; \
		elif ! "$(PY)" -c 'import torchvision' 2>/dev/null; then \
			echo "torchvision does not load beside torch $$torch, so its tests will skip"; \
			$(PIP) uninstall --yes torchvision && echo "$$torch" > "$(NO_VISION)"; \
		fi; }
