"""Steady flow in a strip of aquifer, from a divide to a river, in metres and days. The site is invented."""

WIDTH, LENGTH, RIVER = 1000.0, 100.0, 50.0  # of the strip; of a zone; the river's level
PIEZOMETERS, WELL, DROUGHT = (2, 8, 14, 20, 26), 11, 0.5  # zones, from 0; the share of the recharge


def heads(transmissivities: list[float], recharge: float, pumping: float) -> list[float]:
    """At each zone's edge that faces the divide."""
    found = [RIVER]
    for zone in reversed(range(len(transmissivities))):
        flow = recharge * WIDTH * LENGTH * (zone + 0.5) - pumping * (zone >= WELL)
        found.append(found[-1] + flow * LENGTH / (WIDTH * transmissivities[zone]))
    return found[:0:-1]


with open("strip.in") as file:
    recharge, pumping, *transmissivities = map(float, file.read().split())
today, drought = heads(transmissivities, recharge, 0.0), heads(transmissivities, DROUGHT * recharge, pumping)
with open("strip.out", "w") as file:
    file.writelines(f"{value:.6f}\n" for value in (*(today[zone] for zone in PIEZOMETERS), drought[WELL]))
