import pytest
from matplotlib.figure import Figure

from carpm.cli import outputs, stages


@pytest.fixture(autouse=True)
def _no_narration(monkeypatch):
    """What stderr holds must not depend on the machine's speed."""
    monkeypatch.setattr(stages, "LONG_RUN", 1e6)


@pytest.fixture(autouse=True)
def _no_rendering(request, monkeypatch):
    """Rendering the figures takes most of a run's time, so a test must ask for it."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture(autouse=True)
def _every_file_was_foreseen(monkeypatch):
    """A clash with one that was not would be found only after the fit."""
    write = outputs.write_results

    def checked(folder, options, results, comparison, study, *rest):
        write(folder, options, results, comparison, study, *rest)
        foreseen = outputs.possible_files({name: result.model for name, result in results.items()}, study, options.by)
        assert {path.name for path in folder.iterdir()} <= foreseen

    monkeypatch.setattr(outputs, "write_results", checked)
