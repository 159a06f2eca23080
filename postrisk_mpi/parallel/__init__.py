"""All that uses MPI: teams of ranks, exact sums, exchange of particles, work stealing and stopping."""
