"""One queue makes the model runs of every recipe, on all ranks, and can pause between any two.

A phase describes the runs of its step as a *task* on some *chains*. A chain is a row of `Chains`: a Markov
chain, or just a parameter set that needs one run. The phase gives both to `Executor.run`. Each rank queues
its own chains, runs them in batches, and then takes waiting chains from slower ranks. A chain's random
numbers and progress travel with it, so the result is the same whoever runs it, and however often it pauses.

Read the files in this order:

    tasks.py               what a task is, and the tasks: prior draws, quantities, walks, bridges, searches
    metropolis.py          how a task runs and counts the model, and accepts or rejects a proposal
    executor.py            `Executor.run`, the way into the queue; it adds up the counts and limits failures
    batches.py             the queue itself: batches, taking turns, and work stealing
    reruns.py              a failed run is tried again, on another host if there is one
    delayed_acceptance.py  a walk's step if a cheap model screens the proposals

The recipes differ only in who makes the tasks:

    runner.py              for the steps of the paper's and the automatic recipe
    requests.py            for the search, which is plain code on rank 0
    ../baseline/phases.py  for the MCMC baseline
    ../guided/tasks.py     for guided runs, whose twin goes through the same queue as the model
"""
