PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo serve test test-quick lint surface gpu-check test-oldest test-postgres test-spark

demo: .venv/.installed
	$(BIN)/danser train --dataset=demo --task=like --out=runs/demo --overwrite
	$(BIN)/danser recommend --model=runs/demo --users=u0 --k=5 --shortlist=100 --reasons --titles
	$(BIN)/danser explain --model=runs/demo --user=u0 --item=i125 --out=runs/demo/explanation.html
	$(BIN)/danser report --model=runs/demo --out=runs/demo/report.html
	@echo "Open report.html and explanation.html in runs/demo, or run: $(BIN)/tensorboard --logdir=runs/demo/tensorboard"

# Serves the demo's run at http://127.0.0.1:8000, after training it if there is none.
serve: .venv/.installed-serve
	test -f runs/demo/weights.npz || $(BIN)/danser train --dataset=demo --task=like --out=runs/demo --overwrite
	$(BIN)/danser serve --model=runs/demo --events=runs/demo-events.db

test: .venv/.installed-test
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadgroup

# What needs no training and no export, and one tiny run.
test-quick: .venv/.installed-test
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadgroup -m 'not slow'

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites tests/surface.txt and docs/settings.md from the code.
surface: .venv/.installed-test
	$(BIN)/python -m tests.test_surface

# On a GPU, compares training and the SavedModel with the CPU's, and prints the speed.
gpu-check: .venv/.installed
	TF_CPP_MIN_LOG_LEVEL=3 TF_ENABLE_ONEDNN_OPTS=0 $(BIN)/python -m experiments.gpu_check

# The tests with the lowest versions that requirements.txt allows.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/pip install --editable '.[test]' 'pyarrow==17.*' \
		$$(sed -n '/^pytest/!s/>=\(.*\)/==\1.*/p' requirements.txt)
	.venv/oldest/bin/python -m pytest --numprocesses=2 --dist=loadgroup

# Starts a PostgreSQL server of its own on a Unix socket, reads from it, and stops it.
test-postgres: .venv/.installed-test
	$(BIN)/pip install 'psycopg[binary]'
	$(BIN)/python -m pytest tests/reading/real_postgres.py

# Starts a local Spark cluster with two workers, which needs Java 17 or later.
test-spark: .venv/.installed-test
	$(BIN)/pip install --editable '.[spark]'
	$(BIN)/python -m pytest tests/serving/real_spark.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.py requirements.txt | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/.installed-serve: setup.py requirements.txt | $(BIN)/pip
	$(BIN)/pip install --editable '.[serve]'
	touch $@ .venv/.installed

.venv/.installed-test: setup.py requirements.txt | $(BIN)/pip
	$(BIN)/pip install --editable '.[test]'
	touch $@ .venv/.installed

.venv/.installed-lint: .venv/.installed-test
	$(BIN)/pip install 'ruff~=0.17.8' 'mypy~=2.5.0'
	touch $@
