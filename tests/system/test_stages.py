"""The long runs go on where they were cut short."""

import os

from harness import REPOSITORY, run


def test_stages_that_passed_are_left_out_until_the_product_changes(tmp_path):
    product, ran = tmp_path / "product", tmp_path / "ran"

    def stages(failing, code):
        ran.write_text("")
        run(REPOSITORY / "scripts/run-stages", tmp_path / "passed", product, "a", "b", "c", "--",
            "sh", "-c", f'echo "$0" >>{ran}; [ "$0" != {failing} ]', code=code)
        return ran.read_text().split()

    product.touch()
    os.utime(product, (1, 1))
    assert stages("b", code=1) == ["a", "b", "c"]
    assert stages("b", code=1) == ["b"]
    os.utime(tmp_path / "passed/a", (0, 0))
    assert stages("none", code=0) == ["a", "b"]
    assert stages("none", code=0) == ["a", "b", "c"]
