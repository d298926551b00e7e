"""Collects what the sanitizers report, from every program that a test starts."""

import re
from pathlib import Path

REPORT = re.compile(r"(ERROR|WARNING): \w+Sanitizer|: runtime error: ")


def environment(folder):
    """Sends reports to files in `folder`, so that they count whoever reads the program's output.

    Beside ASan, GCC's UBSan only prints. So it aborts, and ASan reports that. Some tests preload a
    library ahead of ASan's.
    """
    Path(folder).chmod(0o1777)
    common = f"log_path={folder}/report:exitcode=66"
    return {
        "ASAN_OPTIONS": f"{common}:detect_leaks=1:handle_abort=1:verify_asan_link_order=0",
        "UBSAN_OPTIONS": f"{common}:abort_on_error=1:print_stacktrace=1",
        "TSAN_OPTIONS": f"{common}:second_deadlock_stack=1:atexit_sleep_ms=0",
    }


def reports(folder):
    texts = (path.read_text(errors="replace") for path in sorted(Path(folder).iterdir()))
    return "\n".join(filter(REPORT.search, texts))
