STACK ?= dev
PYTHON ?= python3
BIN := .venv/bin
ISOLATED := $(BIN)/python -m tools.sandbox --bare

MAKEFLAGS += --no-print-directory
export TOOLCHAIN KUBERNETES CEPH
# As typed: make must not expand the shell's own $ signs.
override CMD := $(value CMD)
export CMD

.PHONY: help up preview pulumi test lint e2e sandbox demo console bench simulate oldest newest installed schemas FORCE

help:
	@sed -n 's/^\([a-z0-9]*\):.*## /\1\t/p' Makefile | expand -t 11

up: .venv/.runtime ## Deploy STACK. dev renders to rendered/dev, with no cluster
	@$(BIN)/python -m tools.stack $(STACK) up

preview: .venv/.runtime ## Show what `make up` would change
	@$(BIN)/python -m tools.stack $(STACK) preview --suppress-outputs

pulumi: .venv/.runtime ## Any other command on STACK: make pulumi ARGS='stack output --json'
	@$(BIN)/python -m tools.stack $(STACK) $(ARGS)

test: lint ## The checks and the unit tests; needs only Python
	$(BIN)/pytest --ignore tests/e2e -q -n 2 $(ARGS)

lint: .venv/.dev ## ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy policy/__main__.py
	$(BIN)/lint-imports --no-logo

e2e: .venv/.dev ## The real engine against a real control plane; ARGS goes to pytest
	@$(BIN)/python -m tools.toolchain.keycloak
	@$(BIN)/python -m tools.toolchain.axe
	@$(BIN)/python -m tools.toolchain.policy
	$(ISOLATED) pytest $(or $(ARGS),tests/e2e -n 3 --dist loadfile)

sandbox: .venv/.dev ## A shell, or CMD='...', with a control plane of its own; KUBERNETES=1.30 picks its version, CEPH=1 adds S3
	@$(BIN)/python -m tools.sandbox

demo: .venv/.dev ## Example tenants in the sandbox, and a quota that refuses a pod
	@$(if $(KUBEDC_SANDBOX),$(BIN)/python -m tools.sandbox.demo,CMD='python -m tools.sandbox.demo' $(BIN)/python -m tools.sandbox)

console: .venv/.dev ## The tenants' billing page, with example tenants and stand-ins; needs only Python
	@$(BIN)/python -m tools.console

bench: .venv/.dev ## The benchmarks; ARGS names the ones to run
	@$(ISOLATED) python -m tools.bench $(ARGS)

simulate: .venv/.dev ## The simulation, for as long as asked: ARGS='--sequences 10000'
	$(BIN)/python -m tests.simulation $(ARGS)

oldest: .venv/.dev ## The unit tests, on the lowest version of each dependency that pyproject.toml allows
	$(BIN)/python -m tools.ranges oldest $(ARGS)

newest: .venv/.dev ## The unit tests, on the newest version of each dependency that pyproject.toml allows
	$(BIN)/python -m tools.ranges newest $(ARGS)

installed: .venv/.dev ## The wheel, installed with no pins: `quotactl init`, and `pulumi up` on a real control plane
	$(BIN)/python -m tools.installed $(ARGS)

schemas: .venv/.runtime ## Write schemas/ from the models
	$(BIN)/python -m tools.schemas

# Pulumi makes .venv with any Python, and a system upgrade can take away the one that it was made with.
VENV_WORKS := $(shell $(BIN)/python -c 'import sys, pip; print(sys.version_info >= (3, 11) or "")' 2>/dev/null)

# Each stamp is written last, so an install that was interrupted is simply run again.
.venv/.runtime: requirements.txt pyproject.toml $(if $(VENV_WORKS),,FORCE)
ifndef VENV_WORKS
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
		|| { echo "Python 3.11 or later is needed, and $(PYTHON) is not that. Name one: make PYTHON=python3.12" >&2; exit 1; }
	@rm -rf .venv
	@$(PYTHON) -m venv .venv
endif
	@echo "==> Installing Python packages into .venv: about a minute, once." >&2
	@$(BIN)/python -m pip install --quiet -r requirements.txt >&2
	@touch $@

.venv/.dev: requirements-dev.txt .venv/.runtime
	@echo "==> Installing the development tools into .venv: about a minute, once." >&2
	@$(BIN)/python -m pip install --quiet -r requirements-dev.txt >&2
	@touch $@
