# docs/development/fault-run.md describes these.

FAULT_RUN_FLAGS ?= --seeds 10 --faults 50
SOAK_MINUTES ?= 60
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
# 2,000 faults, in stages of five seeds.
TORTURE_STAGES += $(addprefix fault-run-from-,$(shell seq 1 5 40)) fault-run-planted soak

fault-run-from-%:
	@$(MAKE) --no-print-directory fault-run FAULT_RUN_FLAGS="--first $* --seeds 5 --faults 50"

.PHONY: fault-run fault-run-brief fault-run-planted soak
