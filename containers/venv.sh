#!/bin/sh
# Make .venv in the current folder, with sewave and its test tools. `make` calls this.
# It builds on a FEniCSx that is installed, or else on conda-forge's, which it puts in .conda.
#   PYTHON=/path/to/python   consider only this interpreter
#   STACK=conda              take conda-forge's FEniCSx even if another is installed
#   STACK=wheel              take the DOLFINx wheel
set -eu
here=$(dirname "$0")

fail() {
    echo "$1" >&2
    cat >&2 <<END
sewave needs one of these (see docs/install.md):
  conda-forge      Python >= 3.10 with pip, or any conda; then run make again
  the wheel        Linux x86-64, a C compiler and Python >= 3.12; then: make setup STACK=wheel
  Debian 13        apt install python3-dolfinx-real python3-dolfinx python3-venv gcc
  Docker           docker build -f containers/Dockerfile -t sewave .
END
    exit 1
}

has_fenicsx() {
    "$1" -c 'from mpi4py import MPI
import dolfinx
from petsc4py import PETSc
assert (0, 9) <= tuple(map(int, dolfinx.__version__.split(".")[:2])) <= (0, 11)
assert PETSc.ScalarType(0).dtype == "float64"' >/dev/null 2>&1
}

takes_wheel() {
    "$1" -c 'import ensurepip, os, platform, sys, sysconfig
assert sys.version_info >= (3, 12) and (sys.platform, platform.machine()) == ("linux", "x86_64")
assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' >/dev/null 2>&1
}

# Print the first interpreter that passes the test $1.
find_python() {
    test=$1
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    else
        set -- python3 python /usr/bin/python3 python3.13 python3.12 python3.14 \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python \
            "${HOME:-}"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3
    fi
    for candidate; do
        if "$test" "$candidate"; then echo "$candidate" && return; fi
    done
    return 1
}

# Make an empty .venv with the interpreter $1. The mark keeps a later run from trusting half of one.
new_venv() {
    python=$1
    shift
    rm -rf .venv
    mkdir .venv
    touch .venv/unfinished
    "$python" -m venv "$@" .venv || fail "$python cannot make a venv."
}

build_on() {
    new_venv "$1" --system-site-packages
    "$1" "$here/link.py" .venv
}

build_on_conda_forge() {
    sh "$here/conda.sh" "$here/environment.yml" .conda ||
        fail "Could not install conda-forge's FEniCSx."
    build_on .conda/bin/python
}

# A run from an activated .venv must not take that one for an installed FEniCSx.
PATH=${PATH#"$PWD/.venv/bin:"}
if [ -n "${PYTHON:-}" ] && ! "$PYTHON" -c 'import sys; assert sys.version_info >= (3, 10)'; then
    fail "PYTHON=$PYTHON is not a Python >= 3.10."
fi

extras=test,lint
started=$(date +%s)
case ${STACK:-} in
conda)
    build_on_conda_forge
    ;;
wheel)
    python=$(find_python takes_wheel) || fail "Found no Python that can take the DOLFINx wheel."
    echo "Setting up .venv, once, with the DOLFINx wheel for $python: about two minutes."
    new_venv "$python"
    extras=$extras,wheels
    ;;
"")
    if grep -qs "^home = $(pwd -P)/.conda/bin" .venv/pyvenv.cfg &&
        [ -n "$(find "$here/environment.yml" -newer .venv/pyvenv.cfg)" ]; then
        build_on_conda_forge
    elif [ ! -e .venv/unfinished ] && has_fenicsx .venv/bin/python; then
        echo "Updating .venv, with the FEniCSx that it has: under a minute."
    elif python=$(find_python has_fenicsx); then
        echo "Setting up .venv, once, on the FEniCSx of $python: about a minute."
        build_on "$python"
    else
        build_on_conda_forge
    fi
    ;;
*)
    fail "STACK must be conda or wheel, not $STACK."
    ;;
esac

PATH=$PWD/.venv/bin:$PATH
[ -n "${CC:-}" ] || command -v cc >/dev/null || command -v gcc >/dev/null ||
    fail "Found no C compiler."
# An installed FEniCSx was built against the installed NumPy, so that stays as it is.
numpy=$(python -c 'import numpy; print("numpy==" + numpy.__version__)' 2>/dev/null || true)
# -qq leaves only errors: pip can warn once for each package and index.
python -m pip install -qq --disable-pip-version-check -e ".[$extras]" ${numpy:+"$numpy"}
has_fenicsx python || fail "FEniCSx does not import in .venv."
rm -f .venv/unfinished
echo "Set up in $(($(date +%s) - started)) s."
