import pytest
from matplotlib.figure import Figure

from carpm.cli import stages


@pytest.fixture(autouse=True)
def _no_narration(monkeypatch):
    """What stderr holds must not depend on the machine's speed."""
    monkeypatch.setattr(stages, "LONG_RUN", 1e6)


@pytest.fixture(autouse=True)
def _no_rendering(request, monkeypatch):
    """Rendering the figures takes most of a run's time, so a test must ask for it."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
