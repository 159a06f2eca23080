"""The names of the inputs, which are those of MODFLOW 6; their other spellings, meanings and ranges."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

_SINGLE = np.finfo(np.float32)


class Kind(NamedTuple):
    """What an input means, in words for messages, and the range that its values must stay in."""

    meaning: str
    low: float = -float(_SINGLE.max)
    high: float = float(_SINGLE.max)
    is_level: bool = False  # an elevation, whose size says nothing about how much it may vary

    @property
    def range(self) -> str:
        if self.high == 1.0:
            return "between 0 and 1"
        return f"{'above 0' if self.low > 0 else '0 or more' if self.low == 0 else 'finite'}, within float32"


_TINY = float(_SINGLE.tiny)
KINDS = {
    "k": Kind("conductivity", _TINY),
    "tran": Kind("transmissivity", _TINY),
    "horizontal": Kind("conductivity or transmissivity", _TINY),
    "k22": Kind("conductivity along columns", _TINY),
    "k33": Kind("vertical conductivity", _TINY),
    "vcont": Kind("vertical leakance", 0.0),
    "ss": Kind("specific storage", 0.0),
    "sy": Kind("specific yield", 0.0, 1.0),
    "porosity": Kind("porosity", _TINY, 1.0),
    "alh": Kind("longitudinal dispersivity", 0.0),
    "alv": Kind("longitudinal dispersivity in vertical flow", 0.0),
    "ath1": Kind("transverse dispersivity", 0.0),
    "ath2": Kind("second transverse dispersivity", 0.0),
    "atv": Kind("transverse dispersivity in vertical flow", 0.0),
    "bulk_density": Kind("bulk density", 0.0),
    "distcoef": Kind("sorption coefficient", 0.0),
    "decay": Kind("decay rate"),
    "decay_sorbed": Kind("decay rate of sorbed mass"),
    "recharge": Kind("recharge"),
    "rate": Kind("evapotranspiration", 0.0),
    "surface": Kind("surface of evapotranspiration", is_level=True),
    "depth": Kind("extinction depth", 0.0),
    "q": Kind("pumping rate"),
    "cond": Kind("conductance", 0.0),
    "stage": Kind("stage", is_level=True),
    "rbot": Kind("bottom of the river bed", is_level=True),
    "bhead": Kind("boundary head", is_level=True),
    "head": Kind("fixed head", is_level=True),
    "elev": Kind("drain elevation", is_level=True),
    "rhk": Kind("conductivity of the stream bed", 0.0),
    "man": Kind("roughness", _TINY),
    "inflow": Kind("inflow"),
    "runoff": Kind("runoff"),
    "conc": Kind("source concentration", 0.0),
    "concentration": Kind("source concentration", 0.0),
    "smassrate": Kind("mass loading rate"),
}
HORIZONTAL = ("k", "tran", "horizontal")
FLOW_ARRAYS = (*HORIZONTAL, "k22", "k33", "vcont", "ss", "sy")
TRANSPORT_ARRAYS = (
    *("porosity", "alh", "alv", "ath1", "ath2", "atv", "bulk_density", "distcoef", "decay", "decay_sorbed"),
)
TRANSPORT_PACKAGES = ("btn", "dsp", "rct", "ssm", "mst", "cnc", "src")
TRACKING = "mp7"  # as a package

_SPELLINGS = {
    "k": "hk hy",
    "k33": "vka vk",
    "porosity": "prsity",
    "alh": "al dispersivity",
    "distcoef": "kd sp1 sorption",
    "bulk_density": "rhob",
    "decay": "rc1",
    "decay_sorbed": "rc2",
    "recharge": "rech rate",
    "rate": "evtr evapotranspiration",
    "surface": "surf",
    "depth": "exdp",
    "q": "rate flux",
    "cond": "conductance",
    "bhead": "head stage",
    "elev": "elevation head stage",
    "stage": "head",
    "rhk": "k strhc1 hcond cond conductance",
    "man": "manning roughness",
    "inflow": "flow",
    "conc": "concentration css crch",
    "smassrate": "rate",
}


def kind_of(name: str) -> Kind:
    """An auxiliary variable has the modeller's own name, and no range."""
    return KINDS.get(name, Kind(name, -math.inf, math.inf))


def among(word: str, names: Collection[str]) -> str | None:
    """The one of these names that a word stands for."""
    spelt = (name for name in names if word in _SPELLINGS.get(name, "").split())
    return word if word in names else next(spelt, None)
