# Each target sets up what it needs in .venv, without root. `make test ARGS="-k runner"` passes ARGS to pytest.

VENV ?= .venv
BIN := $(abspath $(VENV))/bin
EXECUTABLES := $(abspath $(VENV))/modflow
OLDER ?= 6.4.1
WITH_PROGRAMS = PATH="$(BIN):$$PATH" POSTRISK_BIN="$${POSTRISK_BIN:+$$POSTRISK_BIN:}$(EXECUTABLES)"

.PHONY: demo test test-older lint clean

demo: $(VENV)/has-mpich
	"$(BIN)/python" tools/get_executables.py "$(EXECUTABLES)"
	$(WITH_PROGRAMS) sh tools/demo.sh runs/demo

# The tests start hundreds of processes. Where Python may not write bytecode, each would compile the package anew.
# They wait for signals and time limits for a third of their time, so three workers keep two cores busy.
test: $(VENV)/has-test
	"$(BIN)/python" tools/get_executables.py "$(EXECUTABLES)"
	"$(BIN)/python" -m compileall -q postrisk_mpi
	$(WITH_PROGRAMS) "$(BIN)/python" -m pytest -n 3 --dist loadfile $(ARGS)

# The tests in which versions of MODFLOW 6 differ, once more with an older one.
test-older: $(VENV)/has-test
	"$(BIN)/python" tools/get_executables.py "$(EXECUTABLES)"
	"$(BIN)/python" tools/get_executables.py "$(EXECUTABLES)/$(OLDER)" $(OLDER)
	POSTRISK_BIN="$(EXECUTABLES)/$(OLDER):$(EXECUTABLES)" PATH="$(BIN):$$PATH" "$(BIN)/python" -m pytest -n 2 -m versions $(ARGS)

lint: $(VENV)/has-lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

clean:
	rm -rf "$(VENV)" runs/demo build dist *.egg-info .*_cache .hypothesis

$(VENV)/made:
	sh tools/make_venv.sh "$(VENV)"
	touch "$@"

$(VENV)/has-%: setup.cfg | $(VENV)/made
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich,$*]"
	touch "$@"
