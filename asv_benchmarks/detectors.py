"""Outlier detection on public labelled tables, beside two peers: ``python detectors.py FOLDER``.

Download the tables into FOLDER, in any subfolders. `outlier_tables.json` names the ones that are used.

- ADBench (Han, Hu, Huang, Jiang and Zhao, 2022), at github.com/Minqi824/ADBench: the files of its folder `Classical`,
  such as ``23_mammography.npz``. Each has the arrays `X` and `y`.
- macrOData (arXiv 2602.09329), at github.com/psorus/Outformer: the files of `oddbench` and `ovrbench`. Each has the
  arrays `train`, `test` and `test_labels`.

The labels are those of the original data. A large table is cut to a random sample, and another sample of the same
table would give slightly different figures. The run takes a few minutes.
"""

from __future__ import annotations

import argparse
import json
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from benchmarks.quality import DETECTORS, detector_scores
from sklearn.metrics import roc_auc_score

GROUPS = json.loads(Path(__file__).with_name("outlier_tables.json").read_text())
ADBENCH_ROWS, MACRODATA_ROWS = 10_000, 3_000
# A macrOData table has no mixed form of its own, so one is made from this many normal rows and this share of outliers.
MIXED_ROWS, MIXED_SHARE = 1_500, 0.05


class Task(NamedTuple):
    """Rows to fit, and the labels of the rows that are scored."""

    fitted: np.ndarray
    scored: np.ndarray | None  # None if the fitted rows are scored themselves
    is_outlier: np.ndarray


def random_rows(count: int, most: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:most]


def adbench_tasks(path: Path) -> tuple[Task, Task]:
    """Return the mixed task, which fits all the rows, and the clean one, which fits half of the normal rows."""
    with np.load(path) as table:
        kept = random_rows(len(table["y"]), ADBENCH_ROWS)
        rows, is_outlier = table["X"][kept].astype(float), table["y"][kept] == 1
    is_fitted = ~is_outlier & (np.cumsum(~is_outlier) % 2 == 0)
    return Task(rows, None, is_outlier), Task(rows[is_fitted], rows[~is_fitted], is_outlier[~is_fitted])


def macrodata_tasks(path: Path) -> tuple[Task, Task]:
    """Return the mixed task, and the clean one, which keeps the table's own split."""
    with np.load(path) as table:
        rows = np.vstack([table["train"], table["test"]]).astype(float)
        is_fitted = np.arange(len(rows)) < len(table["train"])
        is_outlier = np.append(np.zeros(is_fitted.sum(), bool), table["test_labels"] == 1)
    kept = random_rows(len(rows), MACRODATA_ROWS)
    rows, is_fitted, is_outlier = rows[kept], is_fitted[kept], is_outlier[kept]
    normal = rows[~is_outlier][:MIXED_ROWS]
    outliers = rows[is_outlier][: round(MIXED_SHARE * len(normal))]
    mixed = Task(np.vstack([normal, outliers]), None, np.repeat([False, True], [len(normal), len(outliers)]))
    return mixed, Task(rows[is_fitted], rows[~is_fitted], is_outlier[~is_fitted])


def areas_of(task: Task) -> list[float]:
    return [roc_auc_score(task.is_outlier, detector_scores(name, task.fitted, task.scored)) for name in DETECTORS]


def find_files(folder: Path, is_adbench: bool) -> dict[str, Path]:
    """Return one collection's files by table name. Only ADBench's start with a number and an underscore."""
    found = {}
    for path in sorted(folder.rglob("*.npz")):
        with np.load(path) as table:
            if ("X" if is_adbench else "train") in table.files:
                found[re.sub(r"^\d+_", "", path.stem) if is_adbench else path.stem] = path
    return found


def summarise(areas: np.ndarray) -> None:
    """Print the means of an array of tables by two tasks by detectors, and dkde's lead over the better peer."""
    for task, own in zip(("mixed", "clean"), areas.transpose(1, 0, 2), strict=True):
        means = own.mean(0)
        leads = own[:, 0] - own[:, 1 + means[1:].argmax()]
        print(
            f"  {task}: means {means.round(3)}, lead {leads.mean():.3f} ± {leads.std() / len(leads) ** 0.5:.3f};",
            f"over 0.05 ahead on {np.sum(leads > 0.05)} tables, and behind on {np.sum(leads < -0.05)}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    print("ROC-AUC of", ", ".join(DETECTORS))
    for group, names in GROUPS.items():
        is_adbench = group.startswith("ADBench")
        files, areas = find_files(folder, is_adbench), []
        for name in filter(files.__contains__, names):
            tasks = adbench_tasks(files[name]) if is_adbench else macrodata_tasks(files[name])
            areas.append([areas_of(task) for task in tasks])
            print(f"    {name:36} mixed {np.round(areas[-1][0], 3)}  clean {np.round(areas[-1][1], 3)}", flush=True)
        print(f"{group}: {len(areas)} of {len(names)} tables")
        if missing := [name for name in names if name not in files]:
            print(f"  not found in {folder}:", ", ".join(missing))
        if areas:
            summarise(np.array(areas))


if __name__ == "__main__":
    main()
