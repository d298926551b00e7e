# `make sim SEEDS=2000` runs the simulator. See docs/development/simulator.md.

SEEDS ?= 500
SCENARIO_SEEDS ?= 10
SIM := $(BUILD)/tests/sim/sim
SIM_INPUTS := $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/sim/*.c)) $(SUPPORT) $(LIBRARY)
SIM_RUN = $(SIM) --jobs $(shell nproc | awk '{ print ($$1 > 64 ? 64 : $$1) }')

# GCC's inline copy of up to a page is several times slower than the C library's.
$(BUILD)/tests/support/memory_file.o: ALL_CFLAGS += -fno-builtin-memcpy

$(SIM): $(SIM_INPUTS)
	$(LINK)

sim: $(SIM)
	@$(SIM_RUN) --seeds $(SEEDS) --coverage

sim-scenarios: $(SIM)
	@$(SIM_RUN) --seeds $(SCENARIO_SEEDS) --scenario all

sim-sanitized:
	@$(MAKE) $(SANITIZED) sim-brief

sim-brief: $(SIM)
	@$(SIM_RUN) --first 1001 --seeds 40
	@$(SIM_RUN) --seeds 1 --scenario all

sim-planted: $(SIM)
	@/usr/bin/python3 -B tests/sim/planted_bugs.py $(SIM) $(BUILD)/planted \
		"$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS)" "$(LDFLAGS) $(SIM_INPUTS) $(ALL_LDLIBS)"

test-code: sim sim-scenarios sim-planted
SANITIZED_TESTS += sim-brief

# 200,000 seeds, in stages of 10,000.
TORTURE_STAGES += $(addprefix sim-from-,$(shell seq 1 10000 200000)) sim-scenarios-long

sim-from-%: $(SIM)
	@$(SIM_RUN) --first $* --seeds 10000 --coverage

sim-scenarios-long: $(SIM)
	@$(SIM_RUN) --seeds 500 --scenario all

.PHONY: sim sim-scenarios-long sim-scenarios sim-sanitized sim-brief sim-planted
