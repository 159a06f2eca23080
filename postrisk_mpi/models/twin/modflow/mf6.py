"""The network of a MODFLOW 6 simulation, with all its flow models as one."""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.grid_model import GridModel
from postrisk_mpi.formats.modflow.layout import read_cell
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_grid import Geometry, read_geometry
from postrisk_mpi.models.twin.modflow.mf6_stresses import read_stresses
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.modflow.stresses import NO_DRYING, Site, resistances
from postrisk_mpi.models.twin.network import Aquifer, Cells, Connections, Network, Rule, Storage


def read_network(flow: Modflow6, sources: Sources, real: RealFlows) -> Network:
    models = flow.group.models
    timeline = flow.layout.timeline
    top, bottom, area, connections, _ = geometry = read_geometry(flow)
    types = _array(models, "NPF6", "ICELLTYPE")
    from_start = (types < 0) & _option(models, "NPF6", "THICKSTRT")
    cells = Cells(
        flow.layout.active.ravel(), top, bottom, area, (types != 0) & ~from_start, flow.layout.start.ravel()
    )
    site = Site(flow, sources, cells, real, [remark.approximation for remark in flow.remarks])
    wet = np.where(
        from_start & cells.active, np.clip((cells.start - bottom) / (top - bottom), 1e-6, 1.0), 1.0
    )
    aquifer = _aquifer(site, geometry, wet)
    storage = None if all(period.steady for period in timeline.periods) else _storage(site)
    if not aquifer.newton and (cells.convertible & cells.active).any():
        site.notes.append(NO_DRYING)
        if aquifer.logarithmic is not None or np.any(connections.staggered):
            site.notes.append(
                "Logarithmic means and staggered cells are exact only where the cells are saturated."
            )
    stresses = site.stresses(read_stresses(site))
    solvers = [BlockFile(flow.stage, file) for file in flow.simulation.solver_files]
    closures = [
        ims.value(ims.settings("NONLINEAR").get("OUTER_DVCLOSE", "0"), "the closure") for ims in solvers
    ]
    notes = tuple(dict.fromkeys(site.notes))
    return Network(
        sources.formulas,
        cells,
        connections,
        aquifer,
        storage,
        stresses,
        timeline,
        notes,
        min(closures, default=0.0),
    )


def _storage(site: Site[Modflow6]) -> Storage:
    models = site.flow.group.models
    thickness = np.where(
        _option(models, "STO6", "STORAGECOEFFICIENT"), 1.0, site.cells.top - site.cells.bottom
    )
    elastic = _numbers(site, "STO6", "SS") * thickness
    confined_only = bool(_option(models, "STO6", "SS_CONFINED_ONLY").any())
    return Storage(
        elastic, _numbers(site, "STO6", "SY"), _array(models, "STO6", "ICONVERT") != 0, confined_only
    )


def _conductance_options(flow: Modflow6) -> list[dict[str, str]]:
    """Return those of each model and then of each exchange, which has its own, as an exchange names them."""
    settings = []
    for model in flow.group.models:
        options = model.options("NPF6") | BlockFile(flow.stage, model.member.name_file).settings()
        settings.append(options | {"CELL_AVERAGING": options.get("ALTERNATIVE_CELL_AVERAGING", "")})
    return settings + [BlockFile(flow.stage, exchange.file).settings() for exchange in flow.exchanges]


def _aquifer(site: Site[Modflow6], geometry: Geometry, wet: Floats) -> Aquifer:
    """`wet` is the share of each cell's thickness that conducts, which THICKSTRT may make less than 1."""
    models = site.flow.group.models
    k = _numbers(site, "NPF6", "K")

    def like_k(name: str) -> Numbers:
        given = _numbers(site, "NPF6", name)
        ratio = _option(models, "NPF6", f"{name}OVERK")
        missing = _by_cell(models, [name not in model.arrays("NPF6") for model in models])
        return given.replaced(ratio, given[ratio] * k[ratio]).replaced(missing, k[missing])

    settings = _conductance_options(site.flow)
    means = np.array([options.get("CELL_AVERAGING", "") for options in settings])[geometry.owners]
    newton, variable_vertical, perched = (
        np.array([option in options for options in settings])[geometry.owners]
        for option in ("NEWTON", "VARIABLECV", "PERCHED")
    )
    by_thickness = np.isin(means, ("AMT-LMK", "AMT-HMK"))
    rule = np.where(
        by_thickness,
        np.where(newton, Rule.UPSTREAM_MEAN, Rule.MEAN_THICKNESS),
        np.where(newton, Rule.UPSTREAM_SATURATION, Rule.HARMONIC),
    )
    logarithmic = np.isin(means, ("AMT-LMK", "LOGARITHMIC"))
    return Aquifer(
        k * wet,
        like_k("K22") * wet if any("K22" in model.arrays("NPF6") for model in models) else None,
        like_k("K33") / wet,
        rule,
        angle=np.radians(_array(models, "NPF6", "ANGLE1")),
        variable_vertical=variable_vertical,
        perched=perched,
        newton=any("NEWTON" in options for options in settings),
        logarithmic=logarithmic if logarithmic.any() else None,
        barrier=_barriers(models, geometry.connections, site.notes),
    )


def _barriers(models: Sequence[GridModel], connections: Connections, notes: list[str]) -> Floats | None:
    """Return `Aquifer.barrier` for the last stress period that lists any."""
    barriers = []
    for model in (model for model in models if "HFB6" in model.member.packages):
        source = model.open("HFB6")
        size = len(model.part.shape)
        if list(source.periods()) != [0]:
            notes.append("Flow barriers (HFB) do not change with time.")
        for line in source.last_list():
            first, second = (read_cell(source, model.part, line[at:]) for at in (0, size))
            if (characteristic := source.value(line[2 * size], "HYDCHR")) < 0:
                notes.append("Flow barriers (HFB) that are given as multipliers are left out.")
            else:
                barriers.append((first, second, characteristic))
    return resistances(connections, barriers) if barriers else None


def _by_cell(models: Sequence[GridModel], values: Sequence[bool]) -> Bools:
    return np.repeat(values, [model.part.size for model in models])


def _option(models: Sequence[GridModel], kind: str, name: str) -> Bools:
    return _by_cell(models, [name in model.options(kind) for model in models])


def _array(models: Sequence[GridModel], kind: str, name: str) -> Floats:
    """Return an array for all models, with zeros where it is not given."""
    return np.concatenate([model.array(kind, name).ravel() for model in models])


def _numbers(site: Site[Modflow6], kind: str, name: str) -> Numbers:
    """Like `_array`, for one that may be uncertain."""
    inputs = site.flow.inputs
    return site.sources.formulas.joined(
        [site.sources.of(inputs.array(model, kind, name)) for model in inputs.group.models]
    )
