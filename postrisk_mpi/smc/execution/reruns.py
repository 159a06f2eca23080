"""Tell a failing model from a faulty host, so that only the model's own failures enter the probability.

A parameter set that has failed is run again on another host; if there is none, an executable's is run again
here. A result from the second run replaces the failure. If that run fails too, its host must show that it
works, on a set that has worked before. A host whose failures are overturned several times in a row gets no
more model runs.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import TIME_LIMIT, HostFault, RunError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parallel.work_stealing import WorkStealing
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.counts import Kind
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Fit, Simulator


class _Call(NamedTuple):
    kind: Kind
    states: Floats
    option: bool | float  # for forward, whether the Jacobian is wanted; for the quantity, its limit


@dataclass(frozen=True)
class _Result:
    arrays: tuple[Floats, ...] = ()  # with a row for each state; the first is NaN where the run failed
    causes: tuple[str, ...] = ()
    error: RunError | None = None  # in place of the arrays

    @property
    def failed(self) -> bool:
        return bool(self.error or self.causes)

    @property
    def working_rows(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.arrays[0] if self.arrays else np.empty(0)))

    @property
    def cause(self) -> str:
        """Without the remedy that an error's message goes on with."""
        return self.causes[0] if self.causes else re.split(r"\.?\n|\. |\.$", str(self.error))[0]


class _Opinion(NamedTuple):
    result: _Result
    proven: bool  # its host has shown that it can run the model


def no_longer_works(host: str, cause: str) -> HostFault:
    return HostFault(
        f"On the host {host}, the model now fails for a parameter set that has worked before ({cause}).\n"
        "Check that host's libraries, disks and memory, or leave it out of the job. Then give the same "
        "command again."
    )


class Reruns:
    """Stands in for the simulator's `likelihood.fit` and `quantity`."""

    def __init__(self, simulator: Simulator, team: Team) -> None:
        self._simulator = simulator
        self._team = team
        self._session: WorkStealing[Any] | None = None
        self._working: dict[Kind, _Call] = {}  # a run of each kind that has succeeded
        self._overturned = 0  # failures in a row

    @property
    def needed(self) -> bool:
        """Whether the model can fail on one host alone. Collective on first use."""
        code = self._simulator.code
        hosts = self._team.hosts
        return code == "executable" or (code == "python" and len(hosts.ranks) > 1)

    @contextlib.contextmanager
    def using(self, session: WorkStealing[Any]) -> Iterator[None]:
        """Other hosts can be asked only during a session."""
        self._session = session
        try:
            yield
        finally:
            self._session = None

    def note_working(self, particles: Particles, with_quantity: bool) -> None:
        """Take sets that have worked from the present particles, for a job that has made no run yet."""
        for row in np.flatnonzero(np.isfinite(particles.log_likelihood))[:1]:
            self._working.setdefault("forward", _Call("forward", particles.states[[row]], False))
        if not with_quantity:
            return
        for row in np.flatnonzero(np.isfinite(particles.quantity))[:1]:
            call = _Call("quantity", particles.states[[row]], float(particles.quantity[row]))
            self._working.setdefault("quantity", call)

    def fit(self, states: Floats, jacobian: bool = False) -> Fit:
        result = self._run(_Call("forward", states, jacobian))
        log_likelihood, predictions, quantity, *slopes = result.arrays
        return Fit(log_likelihood, predictions, result.causes, slopes[0] if slopes else None, quantity)

    def quantity(self, states: Floats, limit: float) -> tuple[Floats, tuple[str, ...]]:
        result = self._run(_Call("quantity", states, limit))
        return result.arrays[0], result.causes

    def examine(self, question: tuple[_Call, _Call | None]) -> _Opinion:
        """Run sets that have failed. The second call is one that has worked, should this rank know none."""
        call, control = question
        result = self._attempt(call)
        control = self._working.get(call.kind, control)
        if isinstance(result.error, HostFault) or len(result.working_rows) or control is None:
            return _Opinion(result, proven=bool(len(result.working_rows)))
        for _ in range(h.CONTROL_TRIES):
            if not (checked := self._attempt(control)).failed:
                return _Opinion(result, proven=True)
        fault = no_longer_works(self._team.hosts.own, checked.cause)
        return _Opinion(_Result(causes=(checked.cause,), error=fault), proven=False)

    def _attempt(self, call: _Call) -> _Result:
        likelihood = self._simulator.likelihood
        quantity = self._simulator.quantity
        try:
            if call.kind == "forward":
                assert likelihood is not None
                fit = likelihood.fit(call.states, bool(call.option))
                slopes = () if fit.jacobian is None else (fit.jacobian,)
                known = np.full(len(call.states), np.nan) if fit.quantity is None else fit.quantity
                result = _Result((fit.log_likelihood, fit.predictions, known, *slopes), fit.causes)
            else:
                assert quantity is not None
                values, causes = quantity(call.states, call.option)
                result = _Result((values,), causes)
        except RunError as error:
            return _Result(error=error)
        if len(rows := result.working_rows):
            self._working[call.kind] = call._replace(states=call.states[rows[-1:]])
        return result

    def _run(self, call: _Call) -> _Result:
        """Return the result of the call, with that of a second run for the sets that failed."""
        first = self._attempt(call)
        if not first.failed:
            self._overturned = 0
            return first
        rows = np.setdiff1d(np.arange(len(call.states)), first.working_rows)
        again = call._replace(states=call.states[rows])
        second = self._second_result(again, first) or first
        if not (first.error or second.error or set(second.causes) <= set(first.causes)):
            second = self._second_result(again, first) or second  # one of the two failed by chance
        if second.error:
            raise second.error
        if second is first or first.error:
            return second
        for array, new in zip(first.arrays, second.arrays, strict=True):
            array[rows] = new
        return _Result(first.arrays, second.causes)

    def _second_result(self, call: _Call, first: _Result) -> _Result | None:
        """Return another result for the sets that have failed; None if the first stands."""
        hosts = self._team.hosts
        question = (call, self._working.get(call.kind))
        unproven = None
        for rank in hosts.others(h.MOST_OPINIONS) if self._session else ():
            assert self._session is not None
            result, proven = self._session.ask(rank, question)
            if isinstance(result.error, HostFault):
                hosts.report(hosts.names[rank], result.cause, exclude=True)
            elif proven:
                self._judge_own_host(first, result)
                return result
            else:
                unproven = result
        if unproven is not None:
            self._judge_own_host(first, unproven)
            return unproven
        if self._simulator.code == "executable" and set(first.causes) != {TIME_LIMIT}:
            return self.examine(question).result
        return None

    def _judge_own_host(self, first: _Result, second: _Result) -> None:
        """Report this host if another has overturned its failure, and exclude it if that goes on."""
        hosts = self._team.hosts
        certain = isinstance(first.error, HostFault)
        if certain or len(second.working_rows):
            self._overturned += 1
            hosts.report(hosts.own, first.cause, exclude=certain or self._overturned >= h.MOST_OVERTURNED)
