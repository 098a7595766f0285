# `make demo` and `make test` each install the project, with the ROS wheels, into a venv of their own.
PYTHON ?= python3

# The venvs bring their own ROS, which must not meet a sourced one or the wheels of another venv.
unexport AMENT_PREFIX_PATH CMAKE_PREFIX_PATH LD_LIBRARY_PATH PYTHONPATH ROS_DISTRO _ROS_WHEELS_BOOTSTRAP_COMPLETE

BUILD_INPUTS := pyproject.toml setup.py setup.cfg CMakeLists.txt package.xml requirements.txt \
	$(wildcard msg/* srv/* launch/*.py config/*.* config/*/*.*)

# These run real nodes and mostly wait for them, so three go at once, with no solver's test beside them.
LIVE_TESTS := test/ros test/examples test/cli/test_demo.py test/cli/test_play.py test/test_manual.py \
	test/test_launch.py

.PHONY: demo test test-oldest clean

demo: .venv-demo/installed
	.venv-demo/bin/risam demo --scans

# The matrices are small, so further threads only spin on the core that another test needs.
test: export OPENBLAS_NUM_THREADS := 1
test: export OMP_NUM_THREADS := 1
test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest --numprocesses 2 --dist loadfile $(addprefix --ignore=,$(LIVE_TESTS))
	.venv-test/bin/pytest --numprocesses 3 --dist loadfile $(LIVE_TESTS)

# With no ROS, and the oldest version of each dependency that requirements.txt allows. Give it PYTHON=python3.10.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest

.venv-oldest/installed: $(BUILD_INPUTS)
	$(PYTHON) -m venv $(@D)
	sed -E 's/^([a-z0-9.]+)>=/\1==/' requirements.txt > $(@D)/oldest.txt
	RISAM_ROS_DISTRO=none $(@D)/bin/python -m pip install --quiet --disable-pip-version-check \
		--constraint $(@D)/oldest.txt --editable '.[lidar]' evo hypothesis playwright 'pytest>=8.2'
	@touch $@

.venv-test/installed: EXTRAS := [dev]
.venv-%/installed: $(BUILD_INPUTS)
	@echo "Installing into $(@D). This compiles the ROS messages and takes a few minutes, once."
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@

clean:
	rm -rf .venv-demo .venv-oldest .venv-test build risam_ros.egg-info
