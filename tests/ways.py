"""Small cases that together use every kernel, kind of level, screen, twin and ending of the sampler."""

from pathlib import Path

FOLDER = Path(__file__).resolve().parent / "store/formats/ways"
FEW = ("posterior.steps=3", "risk.steps=4")
PCN = ("sampler={particles=40, move='pcn'}", "risk.steps=4")
SCREEN = ("screen.file='cheap.py'", "sampler.screen_steps=3")
FAILING = ("model.file='failing.py'", "model.max_failed=0.9")
PLATEAU = "model.file='plateau.py'"
OWN_GRADIENT = ("model={kind='python', file='gradient.py'}", "sampler={twin=true, budget=30000}")
CHAINS = "mcmc={chains=5, steps=240}"

# The case file, then the changes to its keys. Those named mcmc-... are run by `postrisk mcmc`.
CASES = {
    "random-walk": (
        "posterior",
        "sampler={particles=50, move='random-walk'}",
        "posterior={steps=3, cess=0.9, resample_below=0.3}",
        "risk={steps=4, levels={kind='log', first=0.5, count=12}}",
    ),
    "given-scales": (
        "posterior",
        "sampler={particles=50, move='random-walk', scales=[0.3, 0.5, 0.4, 0.4]}",
        "posterior={steps=3, exponents=[0.1, 0.4, 1.0], step_decay=0.9}",
        "risk={steps=3, posterior_steps=3}",
    ),
    "pcn-waste-free": ("posterior", "sampler={particles=240, chains=24, move='pcn'}"),
    "pcn-budget": ("posterior", "sampler={budget=6000, move='pcn'}"),
    "learned": ("posterior", "sampler={particles=120, move='learned'}", "risk.bridge=false"),
    "learned-bridge": ("posterior", "sampler.budget=12000", "hazard.above=[1.0, 2.0, 3.0]"),
    "learned-no-data": ("prior", "sampler.budget=5000"),
    "learned-subspace": ("posterior", "prior.size=28", "sampler.budget=16000"),
    "learned-particles": ("posterior", "sampler.particles=120"),
    "emulator": ("posterior", "prior.size=6", "sampler.budget=5000"),
    "secant": ("posterior", "prior.size=30", "sampler.particles=30", *FEW),
    "slopes": ("posterior", "prior.size=30", "sampler.budget=4000"),
    "informed": ("column", "sampler.particles=16", "risk={steps=3, posterior_steps=2}"),
    "informed-budget": ("column", "sampler.budget=4000"),
    "informed-screen": ("column", "screen.length=1.0", "sampler={particles=16, screen_steps=2}", *FEW),
    "screen": ("posterior", *PCN, *SCREEN, "risk.posterior_steps=2"),
    "screen-secant": ("posterior", "sampler.budget=3000", *SCREEN),
    "below": ("posterior", *PCN, "hazard={below=[-2.0, 1.0]}"),
    "between": ("prior", *PCN, "hazard={between=[2.5, 2.6]}"),
    "alive": ("posterior", *PCN, "risk.alive=true", "risk.levels=[1.0, 2.0, 2.6, 3.0]"),
    "alive-budget": ("prior", *PCN, "sampler.budget=900", "risk.alive=true", "risk.levels=[2.0, 3.0]"),
    "died": ("prior", *PCN, "hazard.above=[6.0]", "risk.levels=[0.5, 1.0, 6.0]"),
    "floor": ("prior", *PCN, "hazard.above=[9.0]", "risk.floor=1e-4"),
    "budget-ends": ("prior", *PCN, "hazard.above=[9.0]", "sampler.budget=1200"),
    "plateau": ("prior", PLATEAU, *PCN, "hazard.above=[3.0, 4.0]"),
    "plateau-budget": ("prior", PLATEAU, "sampler.budget=5000", "hazard.above=[3.0]"),
    "target-cov": ("prior", *PCN, "sampler.target_cov=0.3"),
    "target-cov-pilot": ("prior", "sampler={target_cov=0.06, move='pcn'}"),
    "failed-runs": ("posterior", *FAILING, *PCN),
    "failed-runs-bridge": ("posterior", *FAILING, "sampler.budget=12000"),
    "no-hazard": ("no-hazard", "sampler.budget=3000"),
    "guided": ("strip",),
    "guided-never-reached": ("strip", "hazard.below=[0.01]", "risk.floor=1e-3"),
    "guided-fitted": ("fitted",),
    "guided-gradient": ("posterior", *OWN_GRADIENT),
    "mcmc-random-walk": ("posterior", CHAINS),
    "mcmc-informed": ("column", CHAINS, "sampler.move='informed'"),
    "mcmc-screen": ("posterior", CHAINS, "sampler.move='pcn'", *SCREEN),
    "mcmc-no-data": ("prior", CHAINS),
}


def arguments(name):
    """The words of the case's command, without --out."""
    file, *changes = CASES[name]
    command = "mcmc" if name.startswith("mcmc") else "run"
    return [command, FOLDER / f"{file}.toml", *(f"--set={change}" for change in changes)]


def within(new, old):
    """`new` without the names that have been added since `old` was written."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: within(new[name], value) for name, value in old.items() if name in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [within(*pair) for pair in zip(new, old, strict=True)]
    return new


def assert_same_arrays(old, new):
    """Of two snapshots."""
    for before, after in ((old.rows, new.rows), (old.shared, new.shared)):
        assert set(before) == set(after)
        for key, array in before.items():
            assert (after[key].shape, after[key].tobytes()) == (array.shape, array.tobytes()), key
