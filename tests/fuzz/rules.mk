# Each tests/fuzz/fuzz_*.c is a target; docs/development/fuzzing.md describes them.
# `make fuzz FUZZ=nfs FUZZ_SECONDS=60` runs one under libFuzzer for that much CPU time.
# `make fuzz-replay` runs the seeds and the regression inputs only, and needs no clang.

FUZZ ?= $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ_SECONDS ?= 600
FUZZ_CC ?= clang-14
FUZZ_HELPERS := $(patsubst %,$(BUILD)/tests/fuzz/%.o,input isolation rig) $(BUILD)/libnfsrig.a \
	$(SUPPORT) $(LIBRARY)

$(BUILD)/libnfsrig.a: $(BUILD)/tests/fuzz/nfs_rig.o
	$(ARCHIVE)

$(BUILD)/tests/fuzz/%_control: LDFLAGS += -Wl,--wrap=json_path_at

$(BUILD)/tests/fuzz/replay_%: $(BUILD)/tests/fuzz/fuzz_%.o $(BUILD)/tests/fuzz/replay.o \
		$(FUZZ_HELPERS)
	$(LINK)

$(BUILD)/tests/fuzz/explore_%: $(BUILD)/tests/fuzz/fuzz_%.o $(BUILD)/tests/fuzz/explore.o \
		$(FUZZ_HELPERS)
	$(LINK) -fsanitize=fuzzer

# Only the product's branches guide the search.
$(BUILD)/tests/%.o: FUZZ_GUIDANCE =
ALL_CFLAGS += $(if $(filter %/libfuzzer,$(BUILD)),$(FUZZ_GUIDANCE))
FUZZ_GUIDANCE = -fsanitize=fuzzer-no-link

fuzz-explorers: $(FUZZ:%=$(BUILD)/tests/fuzz/explore_%)

fuzz-build:
	@$(MAKE) --no-print-directory BUILD=$(BUILD)/libfuzzer CC=$(FUZZ_CC) \
		CFLAGS="$(SANITIZE_CFLAGS) -Wno-missing-field-initializers" fuzz-explorers

fuzz:
	@scripts/install-packages fuzz
	@$(MAKE) --no-print-directory fuzz-build
	@tests/fuzz/explore $(BUILD)/libfuzzer $(FUZZ_SECONDS) $(FUZZ)

fuzz-replay-here: $(FUZZ:%=$(BUILD)/tests/fuzz/replay_%)
	@for name in $(FUZZ); do \
		$(BUILD)/tests/fuzz/replay_$$name \
			$$(find tests/fuzz/regressions -name "$$name-*" | sort) || exit 1; \
	done

fuzz-replay:
	@$(MAKE) $(SANITIZED) fuzz-replay-here

SANITIZED_TESTS += fuzz-replay-here
TORTURE_STAGES += $(FUZZ:%=fuzz-target-%)

fuzz-target-%:
	@$(MAKE) --no-print-directory fuzz FUZZ=$*

.PHONY: fuzz fuzz-build fuzz-explorers fuzz-replay fuzz-replay-here
