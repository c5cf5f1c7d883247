# Every target first sets up $(VENV) with all that the project needs.
PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
STAMP := $(VENV)/.installed
GMSH_LIBRARIES := libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1
BUILD_TOOLS := build-essential python3-dev

.PHONY: demo test lint docs tutorials install system

demo: install
	$(BIN)/keras-minn run porous-media --quick --out demo --overwrite

test: install
	$(BIN)/python -m pytest --numprocesses 2

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

tutorials: install
	$(BIN)/python tutorials/run.py

install: $(STAMP)

# sfepy comes as source only, and builds only under the constraint, which needs pip 25.3.
$(STAMP): pyproject.toml build-constraints.txt | system
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --upgrade "pip>=25.3"
	$(BIN)/python -m pip install --build-constraint build-constraints.txt --editable ".[dev,sfepy]"
	touch $@

# What pip cannot bring: the libraries that Gmsh's wheel links to, and the tools that build sfepy.
system:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	@[ "$$(uname)" = Linux ] || exit 0; \
	missing=; \
	$(PYTHON) -c 'import ctypes, sys; [ctypes.CDLL(name) for name in sys.argv[1:]]' libGLU.so.1 libGL.so.1 \
		libgomp.so.1 libXcursor.so.1 libXft.so.2 libXinerama.so.1 2>/dev/null || missing="$(GMSH_LIBRARIES)"; \
	if [ ! -e $(STAMP) ]; then \
		headers=$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("include"))'); \
		{ command -v c++ >/dev/null && [ -e "$$headers/Python.h" ]; } || missing="$$missing $(BUILD_TOOLS)"; \
		$(PYTHON) -c 'import ensurepip' 2>/dev/null || missing="$$missing python3-venv"; \
	fi; \
	[ -n "$$missing" ] || exit 0; \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update; \
		DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $$missing; \
	else \
		echo "System packages are missing. Install them (Debian and Ubuntu names), then run make again:" >&2; \
		echo "  sudo apt-get install -y" $$missing >&2; \
		exit 1; \
	fi
