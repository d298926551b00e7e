# The XDR routines of the NFS front end, generated from the .x files in the folders here.
XDR_SOURCES := $(wildcard fs/nfs/*/*.x)
XDR_HEADERS := $(XDR_SOURCES:%.x=$(BUILD)/%.h)
XDR_OBJECTS := $(XDR_SOURCES:%.x=$(BUILD)/%.o)

GENERATED += $(XDR_HEADERS)
EXTRA_OBJECTS += $(XDR_OBJECTS)

$(XDR_HEADERS): $(BUILD)/%.h: %.x
	@mkdir -p $(@D) && rm -f $@
	$(call SAY,XDR) rpcgen -h -o $@ $<

$(XDR_OBJECTS:.o=.c): $(BUILD)/%.c: %.x
	@mkdir -p $(@D) && rm -f $@
	$(call SAY,XDR) rpcgen -c -i 0 -o $@ $<

$(XDR_OBJECTS): %.o: %.c $(XDR_HEADERS) fs/nfs/rpc/span.h
	$(call SAY,CC) $(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -Wno-unused-variable -c $< -o $@

# The kernel of the virtual machine in the system tests.
GUEST_KERNEL := $(BUILD)/guest/vmlinuz

$(GUEST_KERNEL): tests/system/nfs_clients/fetch-guest-kernel
	tests/system/nfs_clients/fetch-guest-kernel $(@D)

test-system: | $(GUEST_KERNEL)
