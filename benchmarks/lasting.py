"""Whether `checks: [budget]` marks the findings that longer training changes.

python -m benchmarks.lasting FOLDER LONGER

The folders are runs of one file. The first has the check, and the second four times its budget:
    hbf run quickstart
    hbf run quickstart --set data.train=25600 --set 'checks=[]' --out runs/longer
"""

import argparse

import pandas

from benchmarks.agreement import VERDICTS, read

HALVED = 0.5
STEADY = 0.2
"""A finding that changes by less than this share of itself has stayed."""


def findings(folder: str) -> pandas.DataFrame:
    """Return the effects, their parts and the gaps. A gap is known by its rival, as the best model may differ."""
    rows = read([folder], "answer.csv")
    rows = rows[rows["kind"].str.contains("effect|against")]
    rivals = rows["change"].str.rpartition(" instead of ")[2]
    rows = rows.assign(change=rows["change"].mask(rows["kind"].str.startswith("against"), "against " + rivals))
    return rows.set_index(["method", "change", "test"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("longer")
    arguments = parser.parse_args()
    rows = findings(arguments.folder).join(findings(arguments.longer)["difference"].rename("longer"), how="inner")
    rows = rows[rows["verdict"].isin(VERDICTS)]
    print(rows[["on a quarter of the budget", "difference", "longer", "with more training"]].round(2).to_string())
    is_marked = rows["caveats"].fillna("").str.contains("moves with the budget")
    ratio = rows["longer"] / rows["difference"]
    groups = {"are halved or reversed": ratio <= HALVED, "stay within a fifth": (ratio - 1).abs() <= STEADY}
    for words, belongs in groups.items():
        print(f"Of {len(rows)} verdicts, {belongs.sum()} {words}, and {is_marked[belongs].sum()} of those are marked.")


if __name__ == "__main__":
    main()
