import pytest
from pages import Page

import carpm
from carpm.reporting import checks, figures


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Without the images, which take most of the time."""
    for module in (figures, checks):
        monkeypatch.setattr(module, "picture", lambda *_: None)
    monkeypatch.setattr(figures, "of_parameters", lambda *_: [])

    def write(model, fit, geometry=None, **options):
        return Page(carpm.report(model, fit, tmp_path / "r.html", geometry, **{"cross_validate": False} | options))

    return write
