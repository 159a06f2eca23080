"""The packages that the twin has. `flow/package.py` has their protocol."""

from postrisk_mpi.models.twin.flow.package import Package
from postrisk_mpi.models.twin.flow.packages.leaks import Leaks
from postrisk_mpi.models.twin.flow.packages.rates import Rates
from postrisk_mpi.models.twin.flow.packages.streams import Reaches

# Terms are summed in this order, so another order changes the last bits of the results.
PACKAGES: tuple[type[Package], ...] = (Reaches, Rates, Leaks)
