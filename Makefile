# Every target sets up the environment that it needs. Only Python 3.11 or later is assumed.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
BENCH := $(CURDIR)/.venv-bench/bin/python
PARTICLES := $(CURDIR)/.venv-particles/bin/python
# The folder of CmdStan's makefile. Name another to use a CmdStan that you already have.
CMDSTAN ?= $(CURDIR)/.venv-cmdstan/bin/cmdstan

# Each is benchmarks/NAME.py. `make bench BENCHMARKS=speed` runs one.
BENCHMARKS ?= \
	speed \
	workers \
	durability \
	evidence \
	posteriors \
	posterior_coverage \
	interval_coverage \
	prediction_coverage \
	narrow_modes \
	models \
	effects \
	equations \
	stan \
	expanding \
	bbob \
	cec \
	large_fits \
	filters \
	kalman \
	volatility \
	variants \
	psmco \
	subsets \
	combinatorial \
	ratings \
	known_optima \
	many_seeds

.PHONY: demo test test-slow smoke smoke-lowest wheel docs docs-serve lint bench cmdstan papers lock

demo: .venv/.run
	$(BIN)/smcrun optimize configs/bimodal.yaml

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-slow: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m slow

define smoke
	set -e; scratch=$$(mktemp -d); trap 'rm -r "$$scratch"' EXIT; cd "$$scratch"; \
	smcrun="$(CURDIR)/$(<D)/bin/smcrun"; \
	"$$smcrun" --help >/dev/null; \
	"$$smcrun" optimize "$(CURDIR)/configs/bimodal.yaml"; \
	"$$smcrun" evt results/run1; \
	"$$smcrun" replicate --runs 5 $(1)
endef

smoke: .venv/.run
	$(call smoke)

# The oldest releases that pyproject.toml allows. They have wheels for Python 3.11.
smoke-lowest: .venv-lowest/.lowest
	$(call smoke,--workers 2 --report); \
	"$$smcrun" init local-level >/dev/null; "$$smcrun" check local-level.yaml; \
	"$$smcrun" init model >/dev/null; "$$smcrun" sample model.yaml

# Builds the wheel, installs it alone, and tries every kind of problem outside the checkout.
wheel:
	set -e; scratch=$$(mktemp -d); trap 'rm -r "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch/env"; python="$$scratch/env/bin/python"; \
	export PIP_DISABLE_PIP_VERSION_CHECK=1; \
	"$$python" -m pip wheel --quiet --no-deps --wheel-dir "$$scratch" .; \
	"$$python" -m pip install --quiet --constraint requirements/run.txt "$$scratch"/*.whl; \
	"$$python" tools/try_installed.py

# The site goes into site/. A link or an anchor that leads nowhere is an error.
docs: .venv/.dev
	$(BIN)/python -m tools.reference
	$(BIN)/zensical build --clean --strict

docs-serve: .venv/.dev
	$(BIN)/zensical serve --open

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv-bench/.peers .venv-particles/.particles $(if $(filter stan equations,$(BENCHMARKS)),cmdstan)
	set -e; for name in $(BENCHMARKS); do \
	OMP_NUM_THREADS=1 PARTICLES_PYTHON="$(PARTICLES)" CMDSTAN="$(CMDSTAN)" \
	$(BENCH) -m benchmarks.$$name; done

# CmdStan with its compiler. Without it, the benchmark `stan` compares with NumPyro alone.
cmdstan:
	@if test -x "$(CMDSTAN)/bin/stanc"; then :; \
	elif ! command -v micromamba >/dev/null; then \
	echo "CmdStan is not installed: that needs micromamba, which is not on the PATH."; \
	else micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-cmdstan" \
	--override-channels --channel conda-forge cmdstan=2.39.0 \
	|| echo "CmdStan is not installed: micromamba could not get it from conda-forge."; fi

# The published experiments (docs/benchmarks/papers.md). DATA is the folder of real data, ONLY names some
# experiments, and RUNS caps their repeats. Finished work is kept in results/papers.
papers: .venv-bench/.peers
	OMP_NUM_THREADS=1 $(BENCH) -m benchmarks.papers $(ONLY) \
	$(if $(DATA),--data "$(DATA)") $(if $(RUNS),--runs $(RUNS))

# Needs uv. `particles` pins an old NumPy, so it has a lock and an environment to itself.
COMPILE := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
lock:
	$(COMPILE) pyproject.toml --all-extras requirements/dev.in -o requirements/dev.txt
	$(COMPILE) pyproject.toml -c requirements/dev.txt -o requirements/run.txt
	$(COMPILE) pyproject.toml --extra cluster requirements/peers.in -o requirements/peers.txt
	$(COMPILE) pyproject.toml --all-extras --resolution lowest-direct --upgrade \
	-o requirements/lowest.txt
	$(COMPILE) requirements/particles.in -o requirements/particles.txt

define install
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -r $< $(1)
	touch $@
endef

.venv/.run: requirements/run.txt pyproject.toml
	$(call install,--editable .)

.venv/.dev: requirements/dev.txt pyproject.toml
	$(call install,--editable .)

.venv-lowest/.lowest: requirements/lowest.txt pyproject.toml
	$(call install,--editable .)

.venv-bench/.peers: requirements/peers.txt pyproject.toml
	$(call install,--editable .)

.venv-particles/.particles: requirements/particles.txt
	$(call install)
