# docs/development/fault-run.md describes these.

FAULT_RUN_FLAGS ?= --seeds 10 --faults 50
SOAK_MINUTES ?= 30
TORTURE = REPLICAFS_BIN=$(abspath $(BUILD)/bin) PYTHONPATH=tests/system:tests/sim $(PYTHON) -B

fault-run: all
	@$(TORTURE) tests/torture/fault_run.py --evidence $(BUILD)/torture $(FAULT_RUN_FLAGS)

fault-run-brief: all
	@$(TORTURE) -m pytest -q -p no:cacheprovider tests/torture
	@$(TORTURE) tests/torture/fault_run.py --evidence $(BUILD)/torture --faults 10

fault-run-planted: all
	@$(TORTURE) tests/torture/planted.py $(BUILD)/torture/planted \
		"$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS)" \
		"$(LDFLAGS) $(BUILD)/cmd/replicad/main.o $(LIBRARY) $(ALL_LDLIBS)"

soak: all
	@$(TORTURE) tests/torture/soak.py --evidence $(BUILD)/torture --minutes $(SOAK_MINUTES)

test-daemons: fault-run-brief
torture:: fault-run fault-run-planted soak

.PHONY: fault-run fault-run-brief fault-run-planted soak
