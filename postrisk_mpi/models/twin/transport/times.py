"""Time in transport: which flows and sources hold when, and the steps that the twin takes."""

import math

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.transport.medium import Piece, Span
from postrisk_mpi.models.twin.transport.solute import Solute

_STEPS = 32  # a step is no longer than the time from the onset to the end of its span, over this number
_MOST_SPANS = 12  # each has a factor of its own
_MOST_OWN_STEPS = 100  # up to this many, the twin takes the steps of a model that has implicit ones
_GROWTH = 4.0  # of the steps, where early times must be resolved
_STEADY = 1e-9  # the rate of a step to the steady state, times the length of its period


class Schedule:
    """The times between which neither the flows nor the sources change.

    Interval i lasts from `begins[i]` to `ends[i]`. It has the flows of time step `steps[i]`, and the sources
    of transport's stress period `periods[i]`.
    """

    def __init__(self, network: Network, solute: Solute) -> None:
        self.solute = solute
        flow = network.timeline
        transport = solute.timeline
        last_steps = np.cumsum([period.steps for period in flow.periods]) - 1
        steady = np.array([period.steady for period in flow.periods])[network.step_periods]
        steps = np.flatnonzero(~steady | np.isin(np.arange(len(steady)), last_steps))
        flow_ends = flow.step_ends()[steps]
        if len(flow.periods) == len(transport.periods):  # steady periods may be longer in transport
            flow_ends = np.interp(flow_ends, [0.0, *flow.period_ends], [0.0, *transport.period_ends])
        self.ends = _distinct(np.append(transport.period_ends, flow_ends[flow_ends < transport.end]))
        self.begins = np.append(0.0, self.ends[:-1])
        middles = (self.begins + self.ends) / 2
        self.periods = np.searchsorted(transport.period_ends[:-1], middles)
        wanted = np.array([loads.flow_period for loads in solute.loads])[self.periods]
        first_steps = np.append(0, last_steps[:-1] + 1)
        by_time = steps[np.searchsorted(flow_ends[:-1], middles)]
        self.steps = by_time.clip(first_steps[wanted], last_steps[wanted])

    def _pieces(self, weights: Floats) -> tuple[Piece, ...]:
        kept = np.flatnonzero(weights > 1e-9 * weights.sum())
        shares = (weights[kept] / weights[kept].sum()).tolist()
        return tuple(map(Piece, self.steps[kept].tolist(), self.periods[kept].tolist(), shares))

    def between(self, first: float, last: float) -> tuple[Piece, ...]:
        """Return the intervals, weighted by the time that each has between these two."""
        return self._pieces(self.ends.clip(first, last) - self.begins.clip(first, last))

    def fading(self, onset: float, rate: float) -> tuple[Piece, ...]:
        """Return the intervals, weighted by exp(-rate (t - onset)). The last one lasts for ever."""
        left = np.exp(-rate * np.maximum(self.begins - onset, 0.0))
        return self._pieces(left - np.append(left[1:], 0.0))

    def stepping(self, earliest: float, last: float) -> tuple[list[Span], Floats]:
        """Return spans up to the `last` time that matters; and the onset, followed by the end of each step.

        If the `earliest` time that matters is much sooner than the last, the first steps are shorter.
        """
        onset = self.solute.onset
        timeline = self.solute.timeline
        if last <= onset:
            last = timeline.end
        if self.solute.own_steps and (as_in_the_model := self._own_steps(onset, last)):
            return as_in_the_model
        changes = self.ends[(self.ends > onset) & (self.ends < last)]
        ends = timeline.period_ends[(timeline.period_ends > onset) & (timeline.period_ends < last)]
        if len(changes) >= _MOST_SPANS and len(ends) >= _MOST_SPANS:
            changes = _evenly(ends, onset, last, _MOST_SPANS)
        elif len(changes) >= _MOST_SPANS:
            changes = np.append(_evenly(changes, onset, last, max(_MOST_SPANS - len(ends), 2)), ends)
        finer = math.log((last - onset) / (earliest - onset), _GROWTH) if earliest > onset else 0.0
        early = onset + (last - onset) / _GROWTH ** np.arange(min(max(int(finer + 0.5), 0), 4) + 1)
        spans = []
        times = [onset]
        for end in _distinct(np.append(changes, early)).tolist():
            begin = times[-1]
            pieces = self.between(times[-1], end)
            if timeline.periods[pieces[-1].period].steady:
                spans.append(Span(pieces, _STEADY / (end - begin), 2))
                times += [begin + 1e-9 * (end - begin), end]
                continue
            count = math.ceil(_STEPS * (end - begin) / (max(end, earliest) - onset) - 1e-9)
            spans.append(Span(pieces, count / (end - begin), count))
            times += np.linspace(begin, end, count + 1)[1:].tolist()
        return spans, np.array(times)

    def _own_steps(self, onset: float, last: float) -> tuple[list[Span], Floats] | None:
        """Like `stepping`, with the model's own steps. Return None if they are too many."""
        ends = _distinct(self.solute.timeline.step_ends())
        ends = ends[: np.searchsorted(ends, last * (1 - 1e-9)) + 1]
        times = np.append(onset, ends[ends > onset * (1 + 1e-9)])
        spans = list[Span]()
        if len(times) > _MOST_OWN_STEPS + 1:
            return None
        for begin, end in zip(times[:-1].tolist(), times[1:].tolist(), strict=True):
            span = Span(self.between(begin, end), 1.0 / (end - begin), 1)
            if spans and spans[-1].pieces == span.pieces and math.isclose(spans[-1].rate, span.rate):
                span = Span(span.pieces, span.rate, spans.pop().steps + 1)
            spans.append(span)
        return (spans, times) if len(spans) <= 2 * _MOST_SPANS else None


def _evenly(times: Floats, first: float, last: float, parts: int) -> Floats:
    """Return those times that come closest to cutting `first` to `last` into equal parts."""
    even = np.linspace(first, last, parts + 1)[1:-1]
    return times[np.abs(times[:, None] - even).argmin(axis=0)]


def _distinct(times: Floats) -> Floats:
    """Return the times in order, without zero, and without those that only rounding tells apart."""
    times = np.unique(times[times > 0])
    return times[np.append(np.diff(times) > 1e-7 * times[1:], True)]
