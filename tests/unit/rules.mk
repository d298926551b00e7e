# Each tests/unit/test_*.c is a Check program; other C files here are helpers that they share.
# `make unit UNIT=nvlog` runs one program, and `make unit-sanitized` does so under ASan and UBSan.

UNIT ?= $(patsubst tests/unit/test_%.c,%,$(wildcard tests/unit/test_*.c))
UNIT_PROGRAMS := $(UNIT:%=$(BUILD)/tests/unit/test_%)
UNIT_HELPERS := $(BUILD)/libunit.a
SANITIZE_CFLAGS := -O1 -g -fno-omit-frame-pointer -fsanitize=address,undefined \
	-fno-sanitize-recover=all

$(UNIT_HELPERS): $(patsubst %.c,$(BUILD)/%.o,\
		$(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c)))
	$(ARCHIVE)

$(BUILD)/tests/unit/test_%: $(BUILD)/tests/unit/test_%.o $(UNIT_HELPERS) $(SUPPORT) $(LIBRARY)
	$(LINK) $(shell pkg-config --libs check)

unit: $(UNIT_PROGRAMS) $(PROGRAMS)
	@status=0; for program in $(UNIT_PROGRAMS); do \
		REPLICAFS_BIN=$(abspath $(BUILD))/bin CK_DEFAULT_TIMEOUT=60 $$program || status=1; \
	done; exit $$status

unit-sanitized:
	@$(MAKE) --no-print-directory BUILD=$(BUILD)/sanitized CFLAGS="$(SANITIZE_CFLAGS)" unit

test:: unit
test:: unit-sanitized

.PHONY: unit unit-sanitized
