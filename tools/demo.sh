#!/bin/sh
# Run an example on two ranks into FOLDER, which is replaced, and write its report. `make demo` calls this.
set -eu
out=${1:?usage: demo.sh FOLDER}
examples=$(dirname "$0")/../inputs
rm -rf "$out"
if postrisk doctor | grep -q '^mf6  *[0-9/]'; then
    mpiexec -n 2 postrisk run "$examples/wellfield/case.toml" --out "$out"
    mpiexec -n 2 postrisk heads "$out"
else
    echo "MODFLOW 6 could not be had, so the demo runs the 2D example on the built-in engine."
    mpiexec -n 2 postrisk run "$examples/aquifer2d/case.toml" --out "$out"
fi
postrisk report "$out"
