import pytest

from postrisk_mpi.report import canvas


@pytest.fixture
def panels(monkeypatch):
    """The panels as they were set up, by name. They are not rendered, which takes most of a report's time."""
    drawn = {}

    def finish(axes, name, legend_columns=3):
        drawn[name] = axes
        return canvas.Panel(name, name, bytes(24))

    monkeypatch.setattr(canvas, "finish", finish)
    return drawn
