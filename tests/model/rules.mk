# `make model` checks the Spin model of the failover rules, and `make model-deep` with wider bounds.

$(BUILD)/model/%/pan: tests/model/failover.pml
	@mkdir -p $(@D)
	$(call SAY,SPIN) cd $(@D) && spin -D$* -a $(abspath $<) >/dev/null && \
		$(CC) -O2 -w -DSAFETY -DNOREDUCE -DMEMLIM=3000 pan.c -o pan

model: $(BUILD)/model/QUICK/pan
	@tests/model/check $<

model-deep: $(BUILD)/model/DEEP/pan
	@tests/model/check $<

test-code: model
TORTURE_STAGES += model-deep

.PHONY: model model-deep
