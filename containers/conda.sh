#!/bin/sh
# sh containers/conda.sh FILE FOLDER: install the packages of an environment file from conda-forge.
# It does nothing if FOLDER already holds them, and starts again if an earlier run was cut short.
#   INSTALLER=...   micromamba, mamba, conda, a path to one, or rattler; by default the first found
#   PYTHON=...      the Python that runs rattler
set -euf  # -f, as a package's version may hold a star

specs=$(sed -n '/^dependencies:/,/^[a-z]/s/^  - //p' "$1")
case $2 in /*) prefix=$2 ;; *) prefix=$PWD/$2 ;; esac
# An environment holds its own path, so one that has moved is made again too.
record="$prefix
$specs"
[ "$(cat "$prefix/installed" 2>/dev/null)" != "$record" ] || exit 0

fail() {
    echo "$1" >&2
    exit 1
}

case $prefix in *" "*) fail "conda's compiler cannot work in a path with a space: $prefix" ;; esac
if [ -n "$(ls -A "$prefix" 2>/dev/null)" ] && [ ! -e "$prefix/installed" ] &&
    [ ! -e "$prefix.unfinished" ]; then
    fail "$prefix was not made by this script. Move it away first."
fi

installer=${INSTALLER:-}
for candidate in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    if [ -z "$installer" ] && "$candidate" create --help >/dev/null 2>&1; then
        installer=$candidate
    fi
done
installer=${installer:-rattler}

echo "Installing conda-forge's FEniCSx in $prefix with $installer, once: 2 GB and a few minutes."
mkdir -p "$(dirname "$prefix")"
touch "$prefix.unfinished"
rm -rf "$prefix" "$prefix.rattler"
# shellcheck disable=SC2086  # each spec is a word
if [ "$installer" = rattler ]; then
    python=${PYTHON:-$(command -v python3 || echo python)}
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        "$python" -m venv "$prefix.rattler" || fail "$python has neither pip nor venv."
        python=$prefix.rattler/bin/python
    fi
    "$python" -m pip install -qq --disable-pip-version-check --only-binary :all: \
        --target "$prefix.rattler/packages" "py-rattler==0.28.*"
    PYTHONPATH=$prefix.rattler/packages "$python" "$(dirname "$0")/with_rattler.py" "$prefix" $specs
else
    "$installer" create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge $specs
fi
echo "$record" >"$prefix/installed"
rm -rf "$prefix.unfinished" "$prefix.rattler"
