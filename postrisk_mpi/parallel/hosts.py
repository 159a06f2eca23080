"""The computers that a team's ranks run on, and which of them cannot be trusted to run the model."""

import socket
from collections.abc import Iterable, Sequence


def host_name() -> str:
    return socket.gethostname()


def listed(names: Iterable[str], most: int = 4) -> str:
    """Return host names for a message."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(distinct[:most])
    return f"{shown} and {len(distinct) - most} more" if len(distinct) > most else shown


class Hosts:
    """What this rank knows. The ranks share it between steps, with `news` and `merge`."""

    def __init__(self, names: Sequence[str], rank: int) -> None:
        self.names = names
        self.own = names[rank]
        self._rank = rank
        self.ranks: dict[str, list[int]] = {}
        for number, name in enumerate(names):
            self.ranks.setdefault(name, []).append(number)
        self.faults: dict[str, str] = {}  # by host: why a model run failed there that worked on another
        self.excluded: set[str] = set()  # hosts that get no more model runs
        self.changed = False  # since the last `merge`
        self._turn = 0

    @property
    def usable(self) -> bool:
        """Whether this rank is to run the model."""
        return self.own not in self.excluded

    def others(self, most: int) -> list[int]:
        """Return one rank on each of some other hosts that are not excluded. Each call gives others."""
        names = [name for name in self.ranks if name != self.own and name not in self.excluded]
        self._turn += 1
        start = self._rank + self._turn
        chosen = (self.ranks[names[(start + at) % len(names)]] for at in range(min(most, len(names))))
        return [ranks[start // len(names) % len(ranks)] for ranks in chosen]

    def report(self, host: str, cause: str, exclude: bool) -> None:
        """Note a fault of a host, and perhaps give it no more model runs."""
        self.changed |= host not in self.faults or (exclude and host not in self.excluded)
        self.faults.setdefault(host, cause)
        if exclude:
            self.excluded.add(host)

    def news(self) -> tuple[dict[str, str], set[str]] | None:
        return (self.faults, self.excluded) if self.changed else None

    def merge(self, news: Iterable[tuple[dict[str, str], set[str]] | None]) -> None:
        """Take in all ranks' news. If that would exclude every host, faults come and go, so all are used."""
        faults = dict(self.faults)
        excluded = set(self.excluded)
        for more_faults, more_excluded in filter(None, news):
            faults = more_faults | faults
            excluded = excluded | more_excluded
        self.faults = faults
        self.changed = False
        self.excluded = excluded if len(excluded) < len(self.ranks) else set()
