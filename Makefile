# Every target first sets up .venv. For example: make demo RANKS=4 FLAGS=--quick
RANKS ?= 8
WORKERS ?= 2
FLAGS ?=

# Open MPI refuses more ranks than cores, and root, unless told. MPICH ignores these.
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
# The tests start hundreds of Pythons, and each would compile its modules anew.
unexport PYTHONDONTWRITEBYTECODE
IN_VENV = PATH="$(CURDIR)/.venv/bin:$$PATH"

.PHONY: demo test test-slow lint docs setup

demo: setup
	@echo "Running the demo: about a minute on two cores, compiling included; less with FLAGS=--quick."
	$(IN_VENV) mpirun -n $(RANKS) python demos/nonlinear.py $(FLAGS)

test: setup
	$(IN_VENV) python -m pytest -n $(WORKERS) -m "not slow" $(FLAGS)

test-slow: .venv/peers
	$(IN_VENV) python -m pytest -n $(WORKERS) -m slow $(FLAGS)

lint: setup
	$(IN_VENV) python -m ruff check .
	$(IN_VENV) python -m ruff format --check .
	$(IN_VENV) python -m mypy

docs: .venv/docs
	$(IN_VENV) NO_MKDOCS_2_WARNING=1 python -m mkdocs build -f docs/site/mkdocs.yml
	$(IN_VENV) python docs/site/notebook.py docs/random-vibration.md build/site/random-vibration.ipynb
	@echo "Open build/site/index.html. Its search needs a server: python3 -m http.server -d build/site"

setup: .venv/ready

.venv/docs .venv/peers: .venv/ready
	$(IN_VENV) python -m pip install -qq --disable-pip-version-check -e ".[$(@F)]"
	@touch $@

.venv/ready: pyproject.toml $(addprefix containers/,venv.sh conda.sh link.py environment.yml)
	@sh containers/venv.sh
	@touch $@
