import math
import sys
from pathlib import Path

import pytest
from support import finish, start

from postrisk_mpi.parallel.work_stealing import MOST_DONORS, donors


@pytest.mark.mpi
def test_sums_exchange_pause_and_stealing_on_four_ranks():
    script = Path(__file__).with_name("collectives_on_ranks.py")
    done = finish(start(sys.executable, "-m", "mpi4py", script, ranks=4))
    assert (done.returncode, done.stdout.strip()) == (0, "all agreed"), done.stderr


def on_ranks(name, ranks, *words):
    result = finish(
        start(sys.executable, "-m", "mpi4py", Path(__file__).with_name(name), *words, ranks=ranks)
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.mpi
def test_no_race_shows_under_random_delays_pauses_and_sick_hosts():
    assert "no race found" in on_ranks("races_on_ranks.py", 4, 120)


@pytest.mark.mpi
def test_a_request_to_one_rank_of_sixteen_stops_all_within_one_model_run():
    assert set(on_ranks("stops_on_ranks.py", 16).split()) <= {"0", "1"}


def test_a_rank_asks_few_others_for_work_and_all_in_the_end():
    for ranks in (2, 3, 64, 4096):
        sessions = [donors(ranks - 1, ranks, session) for session in range(math.ceil(ranks / MOST_DONORS))]
        assert max(map(len, sessions)) <= MOST_DONORS
        assert set().union(*sessions) == set(range(ranks - 1))
