import importlib.util
import os
import sys
from unittest import mock

import pytest

pytest.register_assert_rewrite("tests.contract", "tests.support")

from tests.support.signals import give_children_default_signals  # noqa: E402

give_children_default_signals()
# The tests start thousands of Pythons. Without a bytecode cache, each of them compiles the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# The threads of NumPy's matrix library spin while they wait, and so take the CPU from the other workers.
with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
    if importlib.util.find_spec("numpy"):
        importlib.import_module("numpy")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI skips nothing: {report.longrepr}"
    return report
