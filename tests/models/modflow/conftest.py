import pytest

from postrisk_mpi.case.context import Context, Declared
from postrisk_mpi.case.modflow import ModflowSection, build
from postrisk_mpi.formats.tables.columns import with_roles
from postrisk_mpi.formats.tables.delimited import read_table
from postrisk_mpi.parallel.team import Team


@pytest.fixture
def load(tmp_path):
    """Build a model from the keys of [model] and the text of a data table. The folder is tmp_path/model."""
    models = []

    def load(data=None, thresholds=(), declared=None, **keys):
        table = None
        if data:
            (tmp_path / "data.csv").write_text(data)
            table = with_roles(read_table(tmp_path / "data.csv"))
        load.context = Context(
            tmp_path / "case.toml", Team.alone(), tmp_path / "failed", thresholds=thresholds
        )
        load.context.declared = declared or Declared()
        section = ModflowSection(**{"folder": "model", "scratch": "scratch", **keys})
        models.append(build(section, load.context, table))
        return models[-1]

    yield load
    for model in models:
        model.close()
