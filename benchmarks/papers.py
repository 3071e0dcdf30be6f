"""Rerun the tables of three papers on the Bonn EEG, and set each figure beside the published one.

    python benchmarks/papers.py --root BONN --published FOLDER

The folder holds a CSV per paper, named like its example, with the paper's `accuracy` in percent and the
columns that identify each cell. Prints Markdown. A second run reuses the cubes and the finished methods.
"""

import argparse
import re
from pathlib import Path

import pandas as pd

import tfpipe

EXAMPLES = Path(__file__).parent.parent / "examples"
SHARED = EXAMPLES.parent.parent / "shared"
PAPERS = ("avendano-valencia-2011", "martinez-vargas-2012", "tzallas-2009")
SETS = {"Z": "A_Z", "O": "B_O", "N": "C_N", "F": "D_F", "S": "E_S"}
SHORT = 3.0
"""A cell this many points below the paper is set in bold."""


def run_problem(paper: str, classes: str, root: Path, out: Path) -> pd.DataFrame:
    """The example's results, with classes written as in ZO/NF/S, and without the nested estimate."""
    table = "".join(f"{name} = {[SETS[letter] for letter in name]}\n" for name in classes.split("/"))
    text = (EXAMPLES / f"{paper}.toml").read_text("utf-8")
    text = re.sub(r"(?ms)^\[archive\.classes\].*?\n\n", f"[archive.classes]\n{table}\n", text)
    folder = out / paper / classes.replace("/", "-")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{paper}.toml").write_text(text + "nested = false\n", "utf-8")
    tfpipe.run(folder / f"{paper}.toml", root=root, out=folder, store=out / paper / "store.zarr")
    return pd.read_csv(folder / "results.csv")


def our_figure(cell: pd.Series, results: pd.DataFrame) -> float:
    wanted = {key: cell[key] for key in ("representation", "relevance", "reducer", "keep") if key in cell}
    if "components" in cell:
        wanted["neighbors"] = 3
        if pd.notna(cell["components"]):
            sizes = map(int, reversed(cell["components"].split("x")))  # the paper gives time by bands
            wanted |= dict(zip(("components", "time_components"), sizes, strict=False))
    (accuracy,) = results.loc[(results[list(wanted)] == pd.Series(wanted)).all(axis=1), "accuracy"]
    return float(100 * accuracy)


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def side_by_side(cells: pd.DataFrame) -> pd.DataFrame:
    texts = [
        f"{'**' * (ours < theirs - SHORT)}{ours:.1f}{'**' * (ours < theirs - SHORT)} ({theirs:.1f})"
        for ours, theirs in zip(cells["ours"].round(6), cells["accuracy"], strict=True)
    ]
    cells = cells.assign(text=texts).fillna("")
    if "relevance" in cells:
        columns = ["classes", "relevance", "reducer", "keep", "components", "text"]
        return cells[columns].rename(columns={"text": "ours (paper)"})
    rows, across = (
        (["representation", "keep"], "reducer") if "reducer" in cells else (["representation"], "classes")
    )
    return cells.pivot_table("text", rows, across, "first", sort=False).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", default=PAPERS)
    parser.add_argument("--root", type=Path, default=SHARED / "data" / "bonn")
    parser.add_argument("--published", type=Path, default=SHARED / "published")
    parser.add_argument("--out", type=Path, default=Path("out/papers"))
    given = parser.parse_args()
    for paper in given.papers:
        cells = pd.read_csv(given.published / f"{paper}.csv", dtype={"components": str})
        problems = cells.get("classes", pd.Series("ZO/NF/S", cells.index))
        order = sorted(set(problems), key=len, reverse=True)
        results = {classes: run_problem(paper, classes, given.root, given.out) for classes in order}
        cells["ours"] = [our_figure(cell, results[problems[index]]) for index, cell in cells.iterrows()]
        means = f"{cells['ours'].mean():.1f}% here, {cells['accuracy'].mean():.1f}% in the paper"
        print(
            f"## {paper}\n\nMean of {len(cells)} cells: {means}.\n\n{markdown(side_by_side(cells))}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
