import pytest


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("iuq_gp.report.page.image", lambda *_: ("", ""))


@pytest.fixture
def no_diagnostics(monkeypatch):
    monkeypatch.setattr("iuq_gp.report.parts.Gallery", lambda _: "")
