PYTHON ?= /usr/bin/python3

$(BUILD)/tests/bench/nfs_load: $(BUILD)/tests/bench/nfs_load.o
	$(LINK) -lnfs

# BENCH="--quick writes" passes options and picks scenarios.
bench:: $(BUILD)/tests/bench/nfs_load
	REPLICAFS_BIN=$(abspath $(BUILD)/bin) PYTHONPATH=tests/system $(PYTHON) -B tests/bench/bench.py \
		--output $(BUILD)/bench $(BENCH)
