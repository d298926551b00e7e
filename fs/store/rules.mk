TORTURE_STAGES += store-model
.PHONY: store-model
store-model: $(BUILD)/tests/unit/test_store_model
	@for seed in $$(seq 1 100 5000); do STORE_FIRST_SEED=$$seed STORE_SEEDS=100 $< || exit 1; done
