"""Random small models, in the many spellings that the programs accept, through postrisk and the executables.

    python benchmarks/spellings.py [--first 1000] [--models 1000] [--keep FOLDER]

The models are those of tests/models/modflow/spellings, whose test takes the first few. A model that the
executables themselves reject is replaced by the next seed. The exit status is 1 if any model differs.
"""

import argparse
import itertools
import logging
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from models.modflow.spellings.compare import RejectedError, compare, family


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--keep", type=Path, help="a folder for the models that do not agree")
    arguments = parser.parse_args()
    logging.getLogger("postrisk").setLevel(logging.ERROR)
    counts, rejected = Counter(), 0
    for seed in itertools.count(arguments.first):
        with tempfile.TemporaryDirectory() as folder:
            try:
                outcome, detail = compare(seed, Path(folder))
                counts[family(seed), outcome] += 1
            except RejectedError as error:
                outcome, detail, rejected = "rejected by the executables", str(error), rejected + 1
            if outcome != "agrees":
                print(
                    f"seed {seed}, {family(seed)}, {outcome}: {' '.join(detail.split())[-400:]}", flush=True
                )
                if arguments.keep:
                    shutil.copytree(folder, arguments.keep / str(seed), dirs_exist_ok=True)
        if counts.total() == arguments.models:
            break
    for (name, outcome), count in sorted(counts.items()):
        print(f"{name:14} {outcome:8} {count:5}")
    print(f"{rejected} more were rejected by the executables")
    return int(any(outcome == "differs" for _, outcome in counts))


if __name__ == "__main__":
    sys.exit(main())
