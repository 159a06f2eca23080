import pytest
from case.field_tables import CASE, WELLS

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError

LINE = """\
seed = 3

[prior]
kind = "field"
mean = -11.5
std = 1.5
length = 0.3

[model]
kind = "flow1d"
length = 1.0
cells = 10
sources = [
  { x = 0.25, rate = 1e-3 },
  { x = 0.75, rate = 2.5e-3 },
]

[data]
file = "heads.csv"

[hazard]
above = [9.5e-6, 2e-5]

[sampler]
particles = 40
move = "pcn"
"""
HEADS = "name,x,value,std\na,0.15,0.5,0.1\nb,0.45,1.25,0.2\nc,0.85,0.75,0.1\n"


class Site:
    """A folder with a small flow1d case, to be changed and loaded."""

    def __init__(self, folder):
        self.folder, self.path, self.text, self.cases = folder, folder / "case.toml", LINE, []
        self.write("heads.csv", HEADS)
        self.write("case.toml", LINE)

    def write(self, name, content):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    def edit(self, old, new):
        assert old in self.path.read_text()
        self.write("case.toml", self.path.read_text().replace(old, new, 1))

    def load(self, *overrides, **options):
        self.cases.append(load_case(self.path, overrides, **options))
        return self.cases[-1]

    def refusal(self, *overrides, **options):
        with pytest.raises(InputError) as caught:
            self.load(*overrides, **options)
        return str(caught.value).replace(f"{self.folder}/", "")


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    for case in site.cases:
        case.close()


@pytest.fixture(scope="session")
def field_model(tmp_path_factory):
    from models.modflow import sites

    folder = tmp_path_factory.mktemp("model")
    sites.classic(folder)
    return folder


@pytest.fixture
def field(site, field_model):
    site.write("case.toml", CASE.replace("{folder}", str(field_model)))
    site.write("wells.csv", WELLS)
    return site
