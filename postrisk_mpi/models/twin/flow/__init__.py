"""Groundwater flow on a `Network`, for a batch of parameter sets, with its adjoint.

Each time step solves R(x, x_before, table) = 0. Here x holds the unknowns, R their water balances, and the
table all numbers that depend on the parameters. For an output J, the adjoint goes back through the steps:

    (dR/dx)^T m = -dJ/dx,    dJ/dtable += (dR/dtable)^T m,    dJ/dx_before += (dR/dx_before)^T m

So a gradient by all parameters costs about one more linear solve for each step. In the code, `by_a` is the
derivative of J by a, also called the *weight* of a, and `by_residual` is m. `a_by_b` is the slope of
a by b.

Read the modules in this order:

    balance                  the arrays that all terms share
    conductance, storage     the aquifer's terms
    package, packages/       the protocol of a boundary's terms, and those that exist
    given_heads              cells whose head is known
    equations                R and its Jacobian, put together for each time step
    newton, guesses          the solution of one step
    systems, factors         its linear equations
    coarse, matrix, krylov   the two-level iterations that solve those of a large network
    steps, kept              all steps, forwards and backwards
    readings, hazard         from the solutions to predictions and to the quantity
    records                  from the solutions to transport
    run                      the whole
"""
