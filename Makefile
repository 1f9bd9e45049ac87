PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
CORE_TESTS := tests/space tests/study tests/runtime tests/programs tests/tables tests/cli tests/report/test_page.py \
	tests/bounds/test_certificate.py tests/methods/test_contract.py

.PHONY: demo test test-oldest lint docs quantize gpu-check

demo: .venv/.demo
	$(BIN)/python examples/demo.py out/demo.db
	$(BIN)/lipray report out/demo.db -o out/demo.html

test: .venv/.all
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(PYTEST_ARGS)

# The core's tests, with each dependency at the lower bound that pyproject.toml gives it.
test-oldest: .venv-oldest/.all
	.venv-oldest/bin/python -m pytest $(CORE_TESTS) $(PYTEST_ARGS)

lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site is out/site/index.html. Its search needs a server, such as `.venv/bin/mkdocs serve`.
docs: .venv/.all
	$(BIN)/python benchmarks/page.py
	$(BIN)/mkdocs build --strict

quantize: .venv/.all
	mkdir -p out
	$(BIN)/python examples/python_docs.py > out/python-docs.txt
	$(BIN)/lipray quantize HuggingFaceTB/SmolLM2-135M --bits 3 --group-size 64 --calibration out/python-docs.txt \
		--seq-len 128 --calibration-tokens 8192 --search-tokens 2048 --eval-tokens 8192 --budget 200 --workers 2 \
		--out out/smollm2-3bit

# Ten minutes on a GPU, with no download. Without one, GPU_CHECK_ARGS=--mock runs it small, on a stand-in.
gpu-check: .venv/.all
	$(BIN)/python benchmarks/quantize_gpu.py $(GPU_CHECK_ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/python
	$(INSTALL) -e . scikit-learn
	touch $@

# torch goes in first, at the tested version, so that no other package pulls in a CUDA build.
.venv/.all: pyproject.toml | $(BIN)/python
	$(INSTALL) torch==2.13.0
	$(INSTALL) -e '.[nn,llm,bench,cluster,dev]'
	touch $@

.venv-oldest/.all: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet torch==2.13.0
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt -e '.[nn,llm,bench,dev]'
	touch $@
