PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# The workers fill the cores, so a thread that spins would hold up the one that it waits for. Tests that start Python
# need the bytecode of those before.
TESTING := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE PYTHONDONTWRITEBYTECODE=

.PHONY: train test test-e2e test-rest test-slow test-slurm test-ray test-torchrun test-lowest lint docs bench bench-quick install

train: install
	$(BIN)/python -m zdeep.train env=maze

test: .venv/dev-installed
	$(TESTING) $(BIN)/python $(PYTEST)

# The wheel, launchers, torchrun and exports, each in new processes; the examples at their full length; and longer training.
test-e2e: .venv/dev-installed
	$(TESTING) $(BIN)/python $(PYTEST) -m e2e

# All that CI leaves out.
test-rest: test-slow test-lowest test-slurm test-ray test-torchrun

# The manual's training commands at their full length, and the longest tests of learning.
test-slow: .venv/dev-installed
	$(TESTING) $(BIN)/python $(PYTEST) -m slow

# A sweep on a real Slurm of its own. Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/dev-installed
	$(TESTING) $(BIN)/python tests/real_slurm.py

# A sweep on a real Ray cluster of its own. Needs root. Its launcher cannot share .venv with joblib's.
test-ray:
	test -x .venv-ray/bin/pip || $(PYTHON) -m venv .venv-ray
	.venv-ray/bin/pip install --quiet --constraint constraints.txt --editable '.[ray]'
	$(TESTING) .venv-ray/bin/python tests/real_ray.py

# Two torchrun agents, one of which is killed and started again. Needs root.
test-torchrun: .venv/installed
	$(TESTING) $(BIN)/python tests/real_torchrun.py

# The tests with the lowest versions that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/^    "\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet --requirement .venv-lowest/lowest.txt --editable '.[dev]'
	$(TESTING) .venv-lowest/bin/python $(PYTEST) -m 'not slow'

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. A broken link or anchor fails it.
docs: .venv/docs-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# About twelve hours. `make bench ONLY="maze oracle"` runs some of the scripts.
ONLY ?= maze worlds chance pomdp calibration visited own ablation tfbind control puzzles large features hypergrid scaling oracle classic rewards robustness
bench: .venv/bench-installed
	$(PIP) --no-deps torchgfn  # it asks for NumPy 1, but runs on NumPy 2
	rm -f $(ONLY:%=benchmarks/results/%_runs.json) $(ONLY:%=benchmarks/results/%.jsonl)  # or they would carry on from these
	for name in $(ONLY); do $(BIN)/python benchmarks/$$name.py || exit 1; done
	$(BIN)/python benchmarks/page.py

# At most 20 minutes: a floor for each kind of problem. `make bench-quick ROWS="maze pomdp"` runs some of them.
bench-quick: .venv/dev-installed
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/quick.py $(ROWS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	@# Without this, a script beside a clone named zdeep would import that folder as an empty package.
	echo '$(CURDIR)' > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/zdeep-clone.pth"
	touch $@

.venv/%-installed: .venv/installed
	$(PIP) --editable '.[$*]'
	touch $@
