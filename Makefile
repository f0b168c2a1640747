# Each target sets up what it needs, in environments inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs tutorials paper gallery bench clean

demo: $(VENV)/.base
	$(BIN)/python docs/scripts/demo.py

test: $(VENV)/.tests
	$(BIN)/pytest -q -n 2 $(ARGS)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs -d build/doctrees $(ARGS) . build/html
	@echo "Open build/html/index.html"

tutorials: $(VENV)/.tutorials $(patsubst %.md,%.ipynb,$(wildcard tutorials/*.md))
	$(BIN)/jupyter lab --notebook-dir tutorials $(ARGS)

paper: $(VENV)/.base
	$(BIN)/python docs/scripts/paper.py $(ARGS)

gallery: $(VENV)/.tests
	$(BIN)/python docs/scripts/gallery.py

bench: $(VENV)/.base
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf $(VENV) .venv-* build dist figures *.egg-info

# A notebook that exists is yours, and is left alone. Delete it for a fresh one.
tutorials/%.ipynb: | $(VENV)/.tutorials
	$(BIN)/jupytext --to ipynb tutorials/$*.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	touch $@

$(VENV)/.tests $(VENV)/.tutorials $(VENV)/.docs: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@ $(VENV)/.base
