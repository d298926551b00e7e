# The files of the status page, as lists of bytes for http/routes.c to include.
PAGE_INCLUDES := $(patsubst %,$(BUILD)/%.inc,$(wildcard cmd/replicad/http/page/*))

GENERATED += $(PAGE_INCLUDES)

$(PAGE_INCLUDES): $(BUILD)/%.inc: %
	@mkdir -p $(@D)
	$(call SAY,EMBED) od -An -v -tu1 $< | sed 's/[0-9]\{1,\}/&,/g' >$@

# What the system tests check the metrics and the alert rules with.
PROMTOOL := $(BUILD)/tools/promtool

$(PROMTOOL):
	tests/system/monitoring/fetch-promtool $@

test-system: | $(PROMTOOL)
