# Every target first sets up $(VENV): `demo` with the package alone, and the others with all that the project needs.
PYTHON ?= python3
VENV ?= .venv

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
BIN := $(VENV)/bin
LOG := $(VENV)/setup.log
DEMO_STAMP := $(VENV)/.installed-demo
STAMP := $(VENV)/.installed
GMSH_LIBRARIES := libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1
BUILD_TOOLS := build-essential python3-dev

# $(call step,what,command) prints one line, and keeps the command's output in the log unless it fails.
step = echo "$(1) ..."; mkdir -p $(VENV); { $(2); } >>$(LOG) 2>&1 || \
	{ tail -n 30 $(LOG) >&2; echo "That step failed. Its whole output is in $(LOG)" >&2; exit 1; }

.PHONY: demo test lint docs tutorials install install-demo system compiler

demo: install-demo
	@$(BIN)/python $(HERE)tutorials/demo.py $(DEMO_OPTIONS)

test: install
	$(BIN)/python -m pytest --numprocesses 2

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/zensical build --clean --strict

tutorials: install
	$(BIN)/python tutorials/run.py

install: $(STAMP)

install-demo: $(DEMO_STAMP)

$(DEMO_STAMP): pyproject.toml | system
	@test -x $(BIN)/pip || { $(call step,Creating $(VENV),$(PYTHON) -m venv $(VENV)); }
	@$(call step,Installing keras-minn and TensorFlow (a few minutes),$(BIN)/python -m pip install --editable .)
	@touch $@

# sfepy comes as source only, and builds only under the constraint, which needs pip 25.3.
EVERYTHING := --build-constraint build-constraints.txt --editable ".[dev,sfepy]"
$(STAMP): pyproject.toml build-constraints.txt | $(DEMO_STAMP) compiler
	@$(call step,Updating pip,$(BIN)/python -m pip install --upgrade "pip>=25.3")
	@$(call step,Installing the extras and building sfepy (a few minutes),$(BIN)/python -m pip install $(EVERYTHING))
	@touch $@

# Installs the system packages in $$missing, or says how to.
provide = [ -n "$$missing" ] || exit 0; \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		export DEBIAN_FRONTEND=noninteractive; \
		$(call step,Installing system packages,apt-get update; apt-get install -y --no-install-recommends $$missing); \
	else \
		echo "System packages are missing. Install them (Debian and Ubuntu names), then run make again:" >&2; \
		echo "  sudo apt-get install -y" $$missing >&2; \
		exit 1; \
	fi

# What pip cannot bring: the libraries that Gmsh's wheel links to.
system:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	@[ "$$(uname)" = Linux ] || exit 0; \
	missing=; \
	$(PYTHON) -c 'import ctypes, sys; [ctypes.CDLL(name) for name in sys.argv[1:]]' libGLU.so.1 libGL.so.1 \
		libgomp.so.1 libXcursor.so.1 libXft.so.2 libXinerama.so.1 2>/dev/null || missing="$(GMSH_LIBRARIES)"; \
	[ -x $(BIN)/pip ] || $(PYTHON) -c 'import ensurepip' 2>/dev/null || missing="$$missing python3-venv"; \
	$(provide)

# Only sfepy needs one.
compiler: system
	@[ "$$(uname)" = Linux ] && [ ! -e $(STAMP) ] || exit 0; \
	missing=; \
	headers=$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("include"))'); \
	{ command -v c++ >/dev/null && [ -e "$$headers/Python.h" ]; } || missing="$(BUILD_TOOLS)"; \
	$(provide)
