"""Whether one study gives the same answer on other study seeds.

python -m benchmarks.agreement FOLDER FOLDER ...

The folders are runs of one file with different values of `seed`, such as
    for seed in 1 2 3; do hbf run quickstart --set seed=$seed --out runs/seed-$seed; done
"""

import argparse
from pathlib import Path

import pandas

VERDICTS = {"gains", "loses"}


def read(folders: list[str], table: str) -> pandas.DataFrame:
    return pandas.concat([pandas.read_csv(Path(folder, "tables", table)).fillna({"test": ""}) for folder in folders])


def held(rows: pandas.DataFrame, keys: list[str], column: str) -> str:
    """Return how many intervals hold the mean over all the runs."""
    overall = rows.groupby(keys)[column].transform("mean")
    holds = (rows[column] - overall).abs() <= rows[f"{column} ci95"]
    return f"{holds.sum()} of {len(holds)} intervals hold the overall mean"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+")
    folders = parser.parse_args().folders
    answers = read(folders, "answer.csv")
    answers["against"] = answers["change"].str.rpartition(" instead of ")[2]  # the focus's best model differs by run
    for kind, keys in (("effect", ["method", "change", "test"]), ("against the baseline", ["against", "test"])):
        rows = answers[answers["kind"] == kind]
        groups = rows.assign(
            low=rows["difference"] - rows["difference ci95"], high=rows["difference"] + rows["difference ci95"]
        ).groupby(keys)
        apart = (groups["low"].max() > groups["high"].min()).sum()
        flips = sum(set(verdicts) >= VERDICTS for _, verdicts in groups["verdict"])
        decided = rows["verdict"].isin(VERDICTS).sum()
        print(f"{kind}: {held(rows, keys, 'difference')}, and {decided} are decided.")
        print(f"  Of {groups.ngroups} findings, {apart} have intervals that do not meet, and {flips} flip.")
    print(f"rates: {held(read(folders, 'rates.csv'), ['method', 'test'], 'sum rate')}.")


if __name__ == "__main__":
    main()
