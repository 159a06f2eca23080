"""The manual's links lead somewhere, and its commands and programs run."""

import pkgutil
import re
import shlex
import sys

import pytest
import toy
from support import ROOT, finish, postrisk, start

from postrisk_mpi.cli.parser import build_parser

PAGES = {
    path.relative_to(ROOT).as_posix(): path for path in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"))
}
SMALL = ["--set=sampler={particles=24}", "--set=posterior={steps=1, cess=0.3}", "--set=risk.steps=3"]
SHORTENED = {
    "README.md": {"run": SMALL},
    "docs/pest.md": {"run": SMALL},
    "docs/tutorial.md": {
        "run": ["--set=sampler.budget=300"],
        "heads": ["--particles=8"],
    },
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def commands(page):
    """The ranks and the arguments of each postrisk command in a page's shell blocks."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if "postrisk" in words:
            yield int(words[2]) if words[0] == "mpiexec" else None, words[words.index("postrisk") + 1 :]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere_and_commands_parse(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for _, words in commands(page):
        assert build_parser().parse_args(words).command == words[0]


def test_the_benchmarks_that_the_manual_names_exist():
    named = {name for path in PAGES.values() for name in re.findall(r"benchmarks/\w+\.py", path.read_text())}
    assert named and {name for name in named if not (ROOT / name).exists()} == set()


def test_the_readme_lists_every_page():
    assert {page for page in PAGES if f"({page})" not in PAGES["README.md"].read_text()} == {"README.md"}


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("README.md", "site/run/report.html"),
        ("docs/pest.md", "strip/results/hazard.pst"),
        pytest.param("docs/tutorial.md", "site/low", marks=pytest.mark.modflow),
    ],
)
def test_a_walkthrough_runs_with_fewer_particles(page, made, tmp_path):
    """It has no mark `mpi`, as other tests run each of these commands on the cluster's libraries."""
    for ranks, words in commands(page):
        done = postrisk(*words, *SHORTENED[page].get(words[0], ()), ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / made).exists()


def test_the_python_examples_run(tmp_path):
    toy.write(tmp_path, toy.CASE.partition("[sampler]")[0])
    own_functions, case_file = blocks("docs/python-api.md", "python")
    (analysis,) = blocks("docs/results.md", "python")
    small = case_file.replace("repeats=4", "repeats=2").replace("50_000", "5_000")
    done = finish(start(sys.executable, "-c", own_functions + small + analysis, cwd=tmp_path))
    assert done.returncode == 0, done.stderr
    assert 0 < float(done.stdout.split()[0]) < 1


def test_the_functions_that_stand_for_the_papers_steps_exist():
    section = PAGES["CONTRIBUTING.md"].read_text().split("\n## The paper's algorithm")[1].split("\n## ")[0]
    names = re.findall(r"`(\w+(?:\.\w+)+)`", section)
    assert len(names) > 30
    for name in names:
        pkgutil.resolve_name(f"postrisk_mpi.smc.{name}")
