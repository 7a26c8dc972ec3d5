import os
import sys

import pytest

pytest.register_assert_rewrite("tests.contract", "tests.support")

from tests.support.signals import give_children_default_signals  # noqa: E402

give_children_default_signals()
# The tests start thousands of Pythons. Without a bytecode cache, each of them compiles the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI skips nothing: {report.longrepr}"
    return report
