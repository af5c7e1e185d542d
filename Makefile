# Each target sets up what it needs in $(VENV). For another interpreter:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-lowest lint docs validate benchmark

demo: $(VENV)/.installed
	"$(BIN)/jaxdm" analyze examples/argon-xenon/analysis.toml

test: $(VENV)/.installed-dev
	"$(BIN)/python" -m pytest --numprocesses=$(WORKERS) --dist=loadfile \
		--doctest-modules -o testpaths="tests jaxdm" $(PYTEST_ARGS)

# A quick part of the tests, which uses every dependency, on the lowest versions that are allowed.
LOWEST = .venv-lowest
QUICK = tests/test_released.py tests/physics tests/io tests/plots tests/likelihood/test_arviz.py \
	tests/studies/test_cluster.py tests/studies/test_writing.py tests/core/test_executables.py \
	--deselect tests/test_released.py::test_a_command_keeps_its_json_keys
test-lowest:
	$(MAKE) VENV=$(LOWEST) $(LOWEST)/.created
	"$(LOWEST)/bin/python" .ci/lowest.py > "$(LOWEST)/constraints.txt"
	$(MAKE) test VENV=$(LOWEST) PIP_ARGS="--constraint $(LOWEST)/constraints.txt" \
		PYTEST_ARGS="--optimised $(QUICK) $(OLD_LIBRARIES)"

# Old libraries use what their own, newer dependencies have deprecated.
OLD_LIBRARIES = -W ignore::DeprecationWarning -W ignore::FutureWarning

lint: $(VENV)/.installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

docs: $(VENV)/.installed-dev
	"$(BIN)/python" -m mkdocs build --strict

# Each script remakes a measured table or figure of the docs, and fails if its criterion does.
SCRIPTS ?= $(filter-out docs/scripts/_%,$(sort $(wildcard docs/scripts/*.py)))
validate: $(VENV)/.installed-dev
	@failed=; for script in $(SCRIPTS); do \
		echo "== $$script"; "$(BIN)/python" "$$script" || failed="$$failed $$script"; \
	done; \
	if [ -n "$$failed" ]; then echo "Failed:$$failed" >&2; exit 1; fi

benchmark: $(VENV)/.installed-dev
	"$(BIN)/python" -m benchmarks

# xdist's "auto" counts the machine's cores, not those that this process may use. Each worker
# holds its own JAX, so more than eight cost memory and gain little.
WORKERS ?= $$("$(BIN)/python" -c \
	'from jaxdm.core.threads import available_cores; print(min(8, available_cores()))')

$(VENV)/.created:
	@command -v "$(PYTHON)" >/dev/null || { \
		echo "$(PYTHON) was not found. Name Python 3.11 or newer: make PYTHON=python3.12" >&2; \
		exit 1; }
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"jaxdm needs Python 3.11 or newer, not %d.%d. Name one: make PYTHON=python3.12" \
		% sys.version_info[:2])'
	"$(PYTHON)" -m venv "$(VENV)"
	@touch "$@"

$(VENV)/.installed: pyproject.toml $(VENV)/.created
	"$(BIN)/python" -m pip install --disable-pip-version-check --editable .
	@touch "$@"

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.created
	"$(BIN)/python" -m pip install --disable-pip-version-check $(PIP_ARGS) --editable ".[dev]"
	@touch "$(VENV)/.installed" "$@"
