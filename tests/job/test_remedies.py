"""What a warning advises is accepted, by the case and by the folder, in every run that can get it."""

import re

import pytest
import toy
import ways

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import diagnosis
from postrisk_mpi.smc.guided.plan import why_unused
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.records import Evaluations
from postrisk_mpi.smc.state import Context
from postrisk_mpi.store.findings import _search_remedy
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import read_identity

# The command, the case file and the changes to its keys.
RUNS = {
    "guided": ("run", "fitted"),
    "guided by default": ("run", "fitted", "sampler={twin=true}"),
    "guided to a target": ("run", "fitted", "sampler={twin=true, target_cov=0.2}"),
    "guided by its own gradient": ("run", "posterior", *ways.OWN_GRADIENT),
    "plain": ("run", "posterior", "sampler.budget=3000"),
    "plain to a target": ("run", "posterior", "sampler={budget=3000, target_cov=0.2}"),
    "plain with given steps": ("run", "posterior", *ways.PCN),
    "alive": ("run", "posterior", *ways.PCN, "risk.alive=true", "risk.levels=[1.0, 3.0]"),
    "mcmc": ("mcmc", "posterior", ways.CHAINS),
}
OF_MCMC = ("UNCONVERGED", "NO_HITS")
OF_GUIDED = re.compile(r".*TWIN.*|FEW_.*_RUNS|MODEL_JUMPS|UNEXPLAINED_HIT")
# Words of advice, and the flag that follows them.
REMEDIES = {
    r"sampler\.twin = false and no twin_budget": lambda _: "--set=sampler={twin=false}",
    r"sampler\.(\w+) above ([\d,]+)": lambda said: f"--set=sampler.{said[1]}={said[2].replace(',', '')}0",
    r"(larger|Raise|enough) sampler\.budget": lambda _: "--set=sampler.budget=40000",
    r"risk\.search = true": lambda _: "--set=risk.search=true",
    r"Raise mcmc\.steps": lambda _: "--set=mcmc.steps=1000",
    r"more --repeats|--repeats 5": lambda _: "--repeats=5",
}
NO_ADVICE = r"reach\w+ sampler\.target_cov|(than|below) risk\.floor|sampler\.budget ran out|since risk\.alive"


def start(name, out, *flags):
    """Load the case and register it in the folder, with no model run. Returns the stored identity."""
    command, file, *changes = RUNS[name]
    words = (command, ways.FOLDER / f"{file}.toml", *(f"--set={change}" for change in changes), *flags)
    assert toy.command(*words, "--out", out, "--walltime=0s", "--quiet") == 75
    return read_identity(Folder(out))


def is_guided(identity):
    case = load_case(identity.case_file, identity.overrides)
    return why_unused(case.problem, case.settings) is None


def possible_advice(name, identity):
    """A guided run can give up its twin, and then gets the warnings of a plain one."""
    texts = {key: text for key, text in vars(warnings).items() if re.fullmatch("[A-Z][A-Z_]+", key)}
    texts |= texts.pop("ENDINGS")
    if name == "mcmc":
        return [texts[key] for key in (*OF_MCMC, "ROUGH")]
    advice = [
        _search_remedy(Evaluations(search=search), identity.keys, is_guided(identity)) for search in (0, 1)
    ]
    advice += [text for key, text in texts.items() if key not in OF_MCMC and not OF_GUIDED.fullmatch(key)]
    if is_guided(identity):
        case = load_case(identity.case_file, identity.overrides)
        advice.append(diagnosis.more_work(Steps(Context(case.problem, case.settings, Team.alone(), 1, 0))))
        advice += [text for key, text in texts.items() if OF_GUIDED.fullmatch(key)]
    return advice


@pytest.mark.parametrize("name", RUNS)
def test_every_remedy_can_be_followed(name, tmp_path):
    identity, remedies = start(name, tmp_path / "first"), set()
    for text in possible_advice(name, identity):
        matches = [(re.search(words, text), flag) for words, flag in REMEDIES.items()]
        remedies |= {(flag(said), "new folder" in text) for said, flag in matches if said}
        rest = re.sub("|".join([*REMEDIES, NO_ADVICE]), "", text)
        assert not re.search(r"(sampler|posterior|risk|mcmc)\.\w|--\w", rest), f"not followed: {text}"
    assert remedies
    for number, (flag, in_new_folder) in enumerate(sorted(remedies)):
        if not in_new_folder:
            start(name, tmp_path / str(number))
        followed = start(name, tmp_path / str(number), flag)
        assert is_guided(followed) == (is_guided(identity) and "twin=false" not in flag), flag


def test_a_larger_twin_budget_in_the_same_folder_meets_the_target_that_was_missed(tmp_path, capsys):
    words = (*ways.arguments("guided"), "--out", tmp_path, "--set=sampler.target_cov=0.08")
    words += ("--set=hazard.below=100",)
    toy.command(*words)
    before = toy.summary(tmp_path)
    (warning,) = (text for text in before["warnings"] if "target_cov" in text)
    assert "sampler.twin_budget above 10,000" in warning

    toy.command(*words, "--set=sampler.twin_budget=60000", "--set=sampler.budget=3000")
    after = toy.summary(tmp_path)
    assert "resumes from repeat-0001-posterior.h5" in capsys.readouterr().out
    assert after["log_evidence"] == before["log_evidence"] and after["hazards"][0]["cov"] < 0.08
    with pytest.raises(InputError, match=r"sampler\.twin_budget was 60000 and is now 20000"):
        toy.command(*words, "--set=sampler.twin_budget=20000", "--set=sampler.budget=3000")
