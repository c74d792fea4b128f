#!/bin/sh
# Make .venv in the current folder, with sewave and its test tools. `make` calls this.
# It builds on a FEniCSx that is installed, else installs the DOLFINx wheel, else says what to do.
#   PYTHON=/path/to/python   consider only this interpreter
#   --wheel-python           only print an interpreter that can take the wheel
set -eu

fail() {
    echo "$1" >&2
    cat >&2 <<END
sewave needs one of these (see docs/install.md):
  Linux x86-64     a C compiler and Python >= 3.12 with headers and venv; then run make again
  Debian 13        apt install python3-dolfinx-real python3-dolfinx python3-venv gcc
  conda            conda env create -f containers/environment.yml && conda activate sewave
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

if [ "${1:-}" = --wheel-python ]; then
    find_python takes_wheel || fail "Found no Python that can take the DOLFINx wheel."
    exit
fi

[ -n "${CC:-}" ] || command -v cc >/dev/null || command -v gcc >/dev/null ||
    fail "Found no C compiler."
extras=test,lint
started=$(date +%s)
if has_fenicsx .venv/bin/python; then
    echo "Updating .venv, with the FEniCSx that it has: under a minute."
elif python=$(find_python has_fenicsx); then
    echo "Setting up .venv, once, on the FEniCSx of $python: about a minute."
    "$python" -m venv --clear --system-site-packages .venv || fail "$python cannot make a venv."
    # If that Python is in a venv itself, the new one needs its packages and MPI pointed out.
    outer=$("$python" -c 'import sys; print(sys.prefix * (sys.prefix != sys.base_prefix))')
    if [ -n "$outer" ]; then
        packages='import site; print(site.getsitepackages()[0])'
        printf 'import site; site.addsitedir(r"%s")\n' "$("$python" -c "$packages")" \
            >"$(.venv/bin/python -c "$packages")/fenicsx.pth"
        for library in "$outer"/lib/*; do
            [ -e ".venv/lib/${library##*/}" ] || ln -s "$library" .venv/lib/
        done
        if [ -x "$outer/bin/mpirun" ]; then
            printf '#!/bin/sh\nexec "%s" "$@"\n' "$outer/bin/mpirun" >.venv/bin/mpirun
            chmod +x .venv/bin/mpirun
        fi
    fi
elif python=$(find_python takes_wheel); then
    echo "Setting up .venv, once, with the DOLFINx wheel for $python: about two minutes."
    "$python" -m venv --clear .venv
    extras=$extras,wheels
else
    fail "Found neither DOLFINx 0.9 to 0.11 with real scalars nor a Python that can take its wheel."
fi

# An installed FEniCSx was built against the installed NumPy, so that stays as it is.
numpy=$(.venv/bin/python -c 'import numpy; print("numpy==" + numpy.__version__)' 2>/dev/null || true)
# -qq leaves only errors: pip can warn once for each package and index.
.venv/bin/python -m pip install -qq --disable-pip-version-check -e ".[$extras]" ${numpy:+"$numpy"}
has_fenicsx .venv/bin/python || fail "FEniCSx does not import in .venv."
echo "Set up in $(($(date +%s) - started)) s."
