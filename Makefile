BUILD ?= build
CFLAGS ?= -O2 -g
PACKAGES := fuse3 lmdb libsodium libcrypto libxxhash liburing jansson inih libmnl libtirpc

ALL_CPPFLAGS = -I. -I$(BUILD) -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 \
	$(patsubst -I%,-isystem %,$(shell pkg-config --cflags $(PACKAGES))) $(CPPFLAGS)
ALL_CFLAGS = -std=gnu11 -pthread -Wall -Wextra -Werror $(CFLAGS)
ALL_LDLIBS = -Wl,--as-needed $(shell pkg-config --libs $(PACKAGES)) $(LDLIBS)

SOURCES := $(sort $(shell find base nvlog fs repl resync quorum cmd -name '*.c'))
MAINS := $(filter cmd/%/main.c,$(SOURCES))
PROGRAMS := $(MAINS:cmd/%/main.c=$(BUILD)/bin/%)
LIBRARY := $(BUILD)/libreplicafs.a

all: $(PROGRAMS) $(LIBRARY)

$(BUILD)/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(LIBRARY): $(patsubst %.c,$(BUILD)/%.o,$(filter-out $(MAINS),$(SOURCES)))
	@rm -f $@
	$(AR) qcs $@ $^

$(BUILD)/bin/%: $(BUILD)/cmd/%/main.o $(LIBRARY)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(ALL_LDLIBS) -o $@

include $(wildcard fs/*/rules.mk tests/*/rules.mk)
-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)

clean:
	rm -rf $(BUILD)

.PHONY: all clean
.SECONDARY:
