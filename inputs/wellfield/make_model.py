"""Writes model/: an invented well field beside a river, in metres and days. Run it in this folder.

A steady day is followed by the twelve months of the measurements, and then by six of a dry summer in which
the well pumps more. The case needs only the files, not this script.
"""

import flopy

ROWS, COLUMNS, CELL = 18, 22, 100.0
WELL = (0, 9, 13)  # layer, row and column, from 0 as FloPy counts
DAYS = [1, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31, 28, 31, 30, 31, 30, 31, 31, 30]  # from 31 March 2024
RECHARGE = [
    0.6,
    0.6,
    0.4,
    0.3,
    0.2,
    0.2,
    0.4,
    0.7,
    0.9,
    1.0,
    1.0,
    0.9,
    0.7,
    0.3,
    0.2,
    0.1,
    0.1,
    0.1,
    0.2,
]  # mm/d
PUMPING = {0: 600.0, 3: 800.0, 7: 600.0, 13: 1000.0}  # from each of these periods on

simulation = flopy.mf6.MFSimulation("wellfield", sim_ws="model")
periods = [(days, 1, 1.0) for days in DAYS]
flopy.mf6.ModflowTdis(
    simulation, time_units="days", start_date_time="2024-03-31", nper=len(DAYS), perioddata=periods
)
flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-6, inner_dvclose=1e-7, outer_maximum=50, inner_maximum=300)
flow = flopy.mf6.ModflowGwf(simulation, "wellfield")
flopy.mf6.ModflowGwfdis(
    flow, length_units="meters", nrow=ROWS, ncol=COLUMNS, delr=CELL, delc=CELL, top=40.0, botm=10.0
)
flopy.mf6.ModflowGwfic(flow, strt=45.0)
flopy.mf6.ModflowGwfnpf(flow, k=8.0)
flopy.mf6.ModflowGwfsto(flow, ss=1e-3, sy=None, steady_state={0: True}, transient={1: True})
flopy.mf6.ModflowGwfrcha(
    flow, recharge={period: round(rate / 1000, 6) for period, rate in enumerate(RECHARGE)}
)
river = [[(0, row, COLUMNS - 2 - row // 6), round(44.0 - 0.04 * row, 2), 300.0, 40.0] for row in range(ROWS)]
flopy.mf6.ModflowGwfriv(flow, stress_period_data=river)
flopy.mf6.ModflowGwfghb(flow, stress_period_data=[[(0, row, 0), 49.0, 20.0] for row in range(ROWS)])
flopy.mf6.ModflowGwfwel(
    flow, stress_period_data={period: [[WELL, -rate]] for period, rate in PUMPING.items()}
)
flopy.mf6.ModflowGwfoc(flow, head_filerecord="wellfield.hds", saverecord=[("head", "last")])
simulation.simulation_data.write_headers = False
simulation.write_simulation(silent=True)
