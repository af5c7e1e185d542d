# Each target sets up what it needs in $(VENV). For another interpreter:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint benchmark

demo: $(VENV)/.installed
	"$(BIN)/jaxdm" analyze examples/si-ge/analysis.toml

test: $(VENV)/.installed-dev
	"$(BIN)/python" -m pytest --numprocesses=$(WORKERS) --dist=loadfile $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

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
	"$(BIN)/python" -m pip install --disable-pip-version-check --editable ".[dev]"
	@touch "$(VENV)/.installed" "$@"
