"""`--no-skips` fails a test that skips for want of something that CI provides."""

import pytest
import support


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that skips but could have run")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _checked((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _checked((yield), collector.config)


def _checked(report, config):
    if report.skipped and config.getoption("--no-skips") and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        lacks_shared = "../shared/" in reason and not support.SHARED.exists()
        if not (lacks_shared or support.CANNOT in reason):
            report.outcome = "failed"
            report.longrepr = f"{reason}, but --no-skips was given"
    return report
