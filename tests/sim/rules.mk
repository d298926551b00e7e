# `make sim SEEDS=2000` runs the simulator. docs/simulator.md describes it and the other targets.

SIM := $(BUILD)/tests/sim/sim
SEEDS ?= 500
SIM_JOBS = $(shell nproc | awk '{ print ($$1 > 64 ? 64 : $$1) }')

$(SIM): $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/sim/*.c)) $(SUPPORT) $(LIBRARY)
	$(LINK)

sim: $(SIM)
	@$(SIM) --jobs $(SIM_JOBS) --seeds $(SEEDS) --coverage

.PHONY: sim
