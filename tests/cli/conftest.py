import pytest

from carpm.cli import stages


@pytest.fixture(autouse=True)
def _no_narration(monkeypatch):
    """What stderr holds must not depend on the machine's speed."""
    monkeypatch.setattr(stages, "LONG_RUN", 1e6)
