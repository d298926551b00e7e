PYTHON ?= /usr/bin/python3
# The tests mostly wait, so more workers than cores pay off.
SYSTEM_TEST_WORKERS ?= 10
SYSTEM_TESTS = REPLICAFS_BIN=$(abspath $(BUILD)/bin) REPLICAFS_GUEST=$(abspath $(dir $(GUEST_KERNEL))) \
	REPLICAFS_RELEASE=$(abspath $(RELEASE)/build/bin) $(PYTHON) -B -m pytest tests/system

test-daemons: test-system

SYSTEM_TOOLS := $(addprefix $(BUILD)/tests/system/,crowd locate plant)

$(SYSTEM_TOOLS): %: %.o $(LIBRARY)
	$(LINK)

test-system: all $(SYSTEM_TOOLS)
	$(SYSTEM_TESTS) -n $(SYSTEM_TEST_WORKERS) -m 'not torture' $(LEFT_OUT) $(PYTEST_FLAGS)

# Some tests pair a node with the previous release, which is built from the project's history.
RELEASE := $(BUILD)/release-0.1.0
RELEASE_COMMIT := 49a35fa

$(RELEASE)/Makefile:
	mkdir -p $(@D)
	git archive --output $(@D).tar $(RELEASE_COMMIT)
	tar -xf $(@D).tar -C $(@D)
	rm $(@D).tar

previous-release: $(RELEASE)/Makefile
	@$(MAKE) --no-print-directory -C $(RELEASE) BUILD=build all

test-system-long: all $(SYSTEM_TOOLS) previous-release | $(GUEST_KERNEL)
	$(SYSTEM_TESTS) -m torture $(PYTEST_FLAGS)

# The system tests of `make test` again, on programs that are built with a sanitizer.
# The quick start's units forbid system calls that the sanitizers need.
SANITIZED_WORKERS ?= 3
SANITIZED_SYSTEM_TESTS = GUEST_KERNEL=$(GUEST_KERNEL) SYSTEM_TEST_WORKERS=$(SANITIZED_WORKERS) \
	LEFT_OUT=--ignore=tests/system/test_quickstart.py test-system

test-system-asan:
	@$(MAKE) $(SANITIZED) $(SANITIZED_SYSTEM_TESTS)

test-system-tsan:
	@$(MAKE) --no-print-directory BUILD=$(BUILD)/tsan CFLAGS="-O1 -g -fsanitize=thread" \
		$(SANITIZED_SYSTEM_TESTS)

TORTURE_STAGES += test-system-long test-system-asan test-system-tsan

demo::
	@REPLICAFS_BIN=$(BUILD)/bin scripts/demo start

demo-stop:
	@REPLICAFS_BIN=$(BUILD)/bin scripts/demo stop

ft-demo:
	@scripts/install-packages $@
	@$(MAKE) --no-print-directory all $(GUEST_KERNEL)
	@REPLICAFS_BIN=$(abspath $(BUILD)/bin) REPLICAFS_GUEST=$(abspath $(dir $(GUEST_KERNEL))) \
		PYTHONPATH=tests/system $(PYTHON) -B tests/system/protected_guest/demo.py

.PHONY: ft-demo test-system test-system-long test-system-asan test-system-tsan previous-release demo-stop
