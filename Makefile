# `make demo` and `make test` each install the project, with the ROS wheels, into a venv of their own.
PYTHON ?= python3

# The venvs bring their own ROS, which must not meet a sourced one or the wheels of another venv.
unexport AMENT_PREFIX_PATH CMAKE_PREFIX_PATH LD_LIBRARY_PATH PYTHONPATH ROS_DISTRO _ROS_WHEELS_BOOTSTRAP_COMPLETE

BUILD_INPUTS := pyproject.toml setup.py setup.cfg CMakeLists.txt package.xml \
	$(wildcard msg/* srv/* launch/*.py config/*.* config/*/*.*)

.PHONY: demo test clean

demo: .venv-demo/installed
	.venv-demo/bin/risam demo

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest

.venv-test/installed: EXTRAS := [dev]
.venv-%/installed: $(BUILD_INPUTS)
	@echo "Installing into $(@D). This compiles the ROS messages and takes a few minutes, once."
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@

clean:
	rm -rf .venv-demo .venv-test build risam_ros.egg-info
