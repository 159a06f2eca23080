#!/bin/bash
# Install the last commit as a wheel and from a git URL, each into a new environment under FOLDER, and use it.
# It needs mf6: in POSTRISK_BIN, or where `make test` puts it. The demo's case is only checked, unless
# RUN_DEMO=1 is set: to run it takes some minutes for each environment.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:?usage: check_package.sh FOLDER}"
cd "$1"
unset PYTHONPATH

try() (  # an environment's folder, and what pip is to install there
    sh "$project/tools/make_venv.sh" "$1"
    PATH=$PWD/$1/bin:$PATH
    pip install --quiet --no-compile "${@:2}"
    postrisk --version
    for case_file in source/inputs/*/case.toml; do
        name=$(basename "$(dirname "$case_file")")
        postrisk init "$name" "$1/cases/$name" > /dev/null
        diff -r "source/inputs/$name" "$1/cases/$name"
    done
    cd "$1"
    mpiexec -n 2 postrisk run cases/python/case.toml --out run --quiet
    postrisk report run
    test -s run/report.html
    export POSTRISK_BIN=${POSTRISK_BIN:-$project/.venv/modflow}
    postrisk check cases/wellfield/case.toml > /dev/null
    if [ "${RUN_DEMO:-}" = 1 ]; then
        postrisk run cases/wellfield/case.toml --out demo --quiet
        postrisk report demo
    fi
)

git clone --quiet "$project" source
sh "$project/tools/make_venv.sh" builder
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir dist source > build.log 2>&1 || { cat build.log; exit 1; }
try from-wheel "$(echo dist/*.whl)[mpich]"
try from-git mpich "git+file://$PWD/source"  # pip 23.0 refuses "name[extra] @ git+file:///..."
echo "The package works as a wheel and from git."
