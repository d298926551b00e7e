# Targets: all, test, lint, torture, bench, demo, ft-demo, install, uninstall, deb, clean.
# A folder plugs in with a rules.mk: it adds double-colon rules to bench or demo, prerequisites to
# test-code or test-daemons, targets to SANITIZED_TESTS or TORTURE_STAGES, generated headers to
# GENERATED, and generated library objects to EXTRA_OBJECTS.

BUILD ?= build
CFLAGS ?= -O2 -g
PACKAGES := fuse3 lmdb libsodium libcrypto libxxhash liburing jansson inih libmnl libtirpc libcurl \
	libmicrohttpd

# Asked once, and not before the first use: `make test` may have to install pkg-config first.
PACKAGE_CFLAGS = $(eval PACKAGE_CFLAGS := $$(shell pkg-config --cflags $(PACKAGES)))$(PACKAGE_CFLAGS)
PACKAGE_LIBS = $(eval PACKAGE_LIBS := $$(shell pkg-config --libs $(PACKAGES)))$(PACKAGE_LIBS)

ALL_CPPFLAGS = -I. -I$(BUILD) -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 \
	$(patsubst -I%,-isystem %,$(PACKAGE_CFLAGS)) $(CPPFLAGS)
# Warnings are errors with the compiler that CI uses; a newer one must not break a user's build.
WERROR ?= $(if $(filter 12,$(shell $(CC) -dumpversion)),-Werror)
ALL_CFLAGS = -std=gnu11 -pthread -Wall -Wextra $(WERROR) -fstack-protector-strong $(CFLAGS)
ALL_LDLIBS = -Wl,--as-needed $(PACKAGE_LIBS) $(LDLIBS)

# V=1 shows whole commands.
SAY = $(if $(V),,@$(if $(findstring s,$(firstword -$(MAKEFLAGS))),,echo "  $(1) $@";))
LINK = $(call SAY,LD) mkdir -p $(@D) && $(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(ALL_LDLIBS) -o $@
ARCHIVE = $(call SAY,AR) mkdir -p $(@D) && rm -f $@ && $(AR) qcs $@ $^

SOURCES := $(sort $(shell find base nvlog fs repl resync quorum cmd -name '*.c'))
MAINS := $(filter cmd/%/main.c,$(SOURCES))
PROGRAMS := $(MAINS:cmd/%/main.c=$(BUILD)/bin/%)
LIBRARY := $(BUILD)/libreplicafs.a
SUPPORT := $(BUILD)/libsupport.a

SANITIZE_CFLAGS := -O1 -g1 -fno-omit-frame-pointer -fsanitize=address,undefined \
	-fno-sanitize-recover=all
SANITIZED = --no-print-directory BUILD=$(BUILD)/sanitized CFLAGS="$(SANITIZE_CFLAGS)"

all: $(PROGRAMS) $(LIBRARY)

# The rules of one target run in order, so these come before any that a folder adds.
test torture bench demo lint deb::
	@scripts/install-packages $@
test torture bench demo:: all

# `make -j test` runs the members of a stage side by side. Those of test-daemons mostly wait.
test:: test-code
test:: test-sanitized
test:: test-daemons

test-sanitized:
	@$(MAKE) $(SANITIZED) $(SANITIZED_TESTS)

include $(wildcard fs/*/rules.mk cmd/*/rules.mk)
include $(wildcard tests/*/rules.mk)
include dist/rules.mk

$(BUILD)/%.o: %.c | $(GENERATED)
	@mkdir -p $(@D)
	$(call SAY,CC) $(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(LIBRARY): $(patsubst %.c,$(BUILD)/%.o,$(filter-out $(MAINS),$(SOURCES))) $(EXTRA_OBJECTS)
	$(ARCHIVE)

$(SUPPORT): $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/support/*.c))
	$(ARCHIVE)

$(BUILD)/bin/%: $(BUILD)/cmd/%/main.o $(LIBRARY)
	$(LINK)

-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)

# FILES="a.c b.py" checks only those.
# The static analyser gives up on a function after ANALYSER_STEPS. Torture allows clang's default.
ANALYSER_STEPS ?= 40000
lint:: $(GENERATED)
	@COMPILE_FLAGS="$(ALL_CPPFLAGS) -std=gnu11 -Xclang -analyzer-config \
		-Xclang max-nodes=$(ANALYSER_STEPS)" scripts/lint $(FILES)

lint-deep:
	@$(MAKE) --no-print-directory lint ANALYSER_STEPS=225000

torture::
	@scripts/run-stages $(BUILD)/torture-passed $(LIBRARY) $(TORTURE_STAGES) lint-deep \
		-- $(MAKE) --no-print-directory

clean:
	rm -rf $(BUILD)

.PHONY: all test test-code test-sanitized test-daemons lint lint-deep torture bench demo deb clean
.SECONDARY:
.DELETE_ON_ERROR:
.SUFFIXES:
