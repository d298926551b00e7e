# Installing and packaging. `make install` is install-node, install-witness and install-ft together.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX:%/=%)),/etc,$(PREFIX)/etc)
UNITDIR ?= $(PREFIX)/lib/systemd/system
# A folder of programs to install or package as they are, in place of compiling them.
PREBUILT ?=

VERSION := $(shell sed -n 's/.*REPLICAFS_VERSION "\(.*\)"/\1/p' cmd/common/version.h)
FROM_BIN = $(or $(PREBUILT),$(BUILD)/bin)
INSTALL_PARTS = FROM_BIN="$(FROM_BIN)" VERSION="$(VERSION)" DESTDIR="$(DESTDIR)" \
	PREFIX="$(PREFIX)" BINDIR="$(BINDIR)" DATADIR="$(DATADIR)" SYSCONFDIR="$(SYSCONFDIR)" \
	UNITDIR="$(UNITDIR)" dist/install-parts

programs: $(if $(PREBUILT),,$(PROGRAMS))

install: programs
	@$(INSTALL_PARTS) install node witness ft

install-node install-witness install-ft: install-%: programs
	@$(INSTALL_PARTS) install $*

uninstall:
	@$(INSTALL_PARTS) uninstall node witness ft

deb::
	@MAKEFLAGS= PREBUILT="$(abspath $(PREBUILT))" dist/build-deb "$(BUILD)"

.PHONY: programs install install-node install-witness install-ft uninstall
