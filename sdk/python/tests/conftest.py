"""The tests use the programs that PAWPAW_COMMAND and PAWPAW_LIBRARY name. .ci/python builds them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pytest
from kit import Site


@pytest.fixture
def site(tmp_path: Path) -> Iterator[Site]:
    with Site(tmp_path) as site:
        yield site


def pytest_configure(config: pytest.Config) -> None:
    # Every result of a simulated enclave has one.
    config.addinivalue_line("filterwarnings", "ignore::pawpaw.QueryWarning")
