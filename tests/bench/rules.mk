PYTHON ?= /usr/bin/python3

$(BUILD)/tests/bench/nfs_load: $(BUILD)/tests/bench/nfs_load.o
	$(LINK) -lnfs

$(BUILD)/tests/bench/rpc_load: $(BUILD)/tests/bench/rpc_load.o
	$(LINK)

$(BUILD)/tests/bench/replicad-forgetful: $(BUILD)/cmd/replicad/main.o \
		$(BUILD)/tests/bench/no_fingerprints.o $(LIBRARY)
	$(LINK) -Wl,--wrap=call_fingerprint

# BENCH="--quick writes" passes options and picks scenarios.
bench:: $(BUILD)/tests/bench/nfs_load $(BUILD)/tests/bench/replicad-forgetful \
		$(BUILD)/tests/bench/rpc_load previous-release $(GUEST_KERNEL)
	REPLICAFS_BIN=$(abspath $(BUILD)/bin) REPLICAFS_GUEST=$(abspath $(dir $(GUEST_KERNEL))) \
		PYTHONPATH=tests/system $(PYTHON) -B tests/bench/bench.py --output $(BUILD)/bench $(BENCH)
