"""Counts and durations in words, for the screen and the report alike."""

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "year": 31_557_600}  # in MODFLOW's units of time


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    for unit, size, until in (("us", 1e-6, 999e-6), ("ms", 1e-3, 0.999), ("s", 1, 120), ("min", 60, 7200)):
        if seconds < until:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:,.1f} days"
