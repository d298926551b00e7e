# Each tests/unit/test_*.c is a Check program; other C files here are helpers that they share.
# `make unit UNIT=nvlog` runs one program, and `make unit-sanitized` does so under ASan and UBSan.

UNIT ?= $(patsubst tests/unit/test_%.c,%,$(wildcard tests/unit/test_*.c))
UNIT_PROGRAMS := $(UNIT:%=$(BUILD)/tests/unit/test_%)
UNIT_HELPERS := $(BUILD)/libunit.a
UNIT_JOBS ?= 3

# These take longer to optimise than to run.
$(BUILD)/tests/unit/test_%.o: ALL_CFLAGS += -O0

$(UNIT_HELPERS): $(patsubst %.c,$(BUILD)/%.o,\
		$(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c)))
	$(ARCHIVE)

$(BUILD)/tests/unit/test_%: $(BUILD)/tests/unit/test_%.o $(UNIT_HELPERS) $(SUPPORT) $(LIBRARY)
	$(LINK) $(shell pkg-config --libs check)

unit: $(UNIT_PROGRAMS) $(PROGRAMS)
	@printf '%s\n' $(UNIT_PROGRAMS) | REPLICAFS_BIN=$(abspath $(BUILD))/bin xargs -n 1 \
		-P $(UNIT_JOBS) sh -c 'output=$$($$0 2>&1); status=$$?; printf "%s\n" "$$output"; exit $$status'

unit-sanitized:
	@$(MAKE) $(SANITIZED) unit

test-code: unit
SANITIZED_TESTS += unit

.PHONY: unit unit-sanitized

TORTURE_STAGES += sharing-model
.PHONY: sharing-model
sharing-model: $(BUILD)/tests/unit/test_sharing_model
	@for seed in $$(seq 1 50 2000); do SHARING_FIRST_SEED=$$seed SHARING_SEEDS=50 $< || exit 1; done
