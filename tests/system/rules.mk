PYTHON ?= /usr/bin/python3
# The tests mostly wait, so more workers than cores pay off.
SYSTEM_TEST_WORKERS ?= 6
SYSTEM_TESTS = REPLICAFS_BIN=$(abspath $(BUILD)/bin) $(PYTHON) -B -m pytest tests/system

test:: test-system

$(BUILD)/tests/system/plant: $(BUILD)/tests/system/plant.o $(LIBRARY)
	$(LINK)

test-system: all $(BUILD)/tests/system/plant
	$(SYSTEM_TESTS) -n $(SYSTEM_TEST_WORKERS) -m 'not torture' $(PYTEST_FLAGS)

torture:: $(BUILD)/tests/system/plant
	$(SYSTEM_TESTS) -m torture $(PYTEST_FLAGS)

demo::
	@REPLICAFS_BIN=$(BUILD)/bin scripts/demo start

demo-stop:
	@REPLICAFS_BIN=$(BUILD)/bin scripts/demo stop

.PHONY: test-system demo-stop
