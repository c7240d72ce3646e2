"""Write the fixtures that pin a release: ``python tests/data/freeze.py FOLDER``, with that release installed.

A folder is written once and never changed. `tests/saving/test_releases.py` opens every one of them.
"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dkde
import dkde.accel
import dkde.distributed
import dkde.jit
from dkde.__main__ import main

# Formulas, and not random draws, so that they mean the same under every NumPy.
POINTS = np.sin(np.arange(1200.0) ** 1.5).reshape(-1, 2) * [1, 2]
WEIGHTS = 1.0 + np.arange(600) % 3
QUERIES = np.cos(np.arange(40.0) ** 1.3).reshape(-1, 2)
# Nearly normal columns, from which skewed ones are made.
HUMP = sum(np.sin(np.arange(1200.0) ** power) for power in (1.3, 1.5, 1.7, 1.9)).reshape(-1, 2)
MATRIX = [[0.3, 0.1], [0.1, 0.5]]


def two_steps(t):
    return np.where(t < 1, 1.0, 0.25 * (t < 2))


def estimators():
    rough = {"eps": 0.4, "seed": 1}
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    made = {
        "float32": dkde.DynamicKDE(POINTS.astype(np.float32), 0.5, method="cells", **rough),
        "weights": dkde.DynamicKDE(POINTS, [0.5, 0.8], weights=WEIGHTS, kernel="linear", method="lsh", **rough),
        "window": dkde.DynamicKDE(POINTS, 0.5, window=400, min_density=1e-4, **rough),
        "matrix": dkde.DynamicKDE(POINTS, MATRIX, eps=0),
        "callable": dkde.DynamicKDE(POINTS, 0.5, kernel=two_steps, method="cells", **rough),
        "columns": dkde.DynamicKDE(frame, "scott", method="scan", delta=0.01, **rough),
        "resample": dkde.RobustKDE(POINTS, 0.5, method="cells", seed=1),
        "median": dkde.RobustKDE(POINTS, 0.5, strategy="median", copies=3, min_density=1e-3, method="cells", **rough),
    }
    if hasattr(dkde.DynamicKDE, "decay"):  # format 2
        made["domain"] = dkde.DynamicKDE(frame, 0.5, eps=0, bounds={"a": (-1, 1), "b": (-3, None)}, periodic="a")
        made["grid"] = dkde.DynamicKDE(POINTS, 0.5, method="grid", **rough)
        made["decayed"] = dkde.DynamicKDE(POINTS, 0.5, eps=0)
        made["decayed"].decay(0.3)
    for kde in made.values():
        kde.delete([300, 301, 599])
    return made


def adaptive_estimators():
    """These are saved from format 3 on."""
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    made = {
        "adaptive": dkde.AdaptiveKDE(POINTS, weights=WEIGHTS, eps=1e-3, seed=1),
        "adaptive_domain": dkde.AdaptiveKDE(
            frame, eps=0, window=600, bounds={"a": (-1, 1), "b": (-3, 3)}, periodic="b"
        ),
        "adaptive_few": dkde.AdaptiveKDE(POINTS[:9], eps=0),
        # From format 4 on: a smoothing, transforms, and an atom.
        "adaptive_smoothed": dkde.AdaptiveKDE(POINTS, smoothing=1.5, eps=0),
        "adaptive_skewed": dkde.AdaptiveKDE(np.exp(HUMP / 1.5) - 1.5, eps=0),
        "adaptive_atom": dkde.AdaptiveKDE(np.where(WEIGHTS > 2, 0, HUMP[:, 0]), eps=0),
    }
    for kde in made.values():
        kde.update(3, np.full(kde.dims, 0.5))
    return made


def labelled_table():
    return pd.DataFrame({"a": POINTS[:, 0], "b": POINTS[:, 1], "kind": np.where(WEIGHTS > 2, "x", "y")})


def untidy_table():
    """Every kind of column that the detector reads, and one of ids that it leaves out."""
    table = labelled_table()
    table.loc[::9, "a"] = np.nan
    table["text"] = [f"{value:.2f}".replace(".", ",") for value in HUMP[:, 0]]
    table.loc[[5, 590], "text"] = "ERR"
    table["day"] = [f"{1 + i * 11 % 28}/{1 + i % 12}/2024" for i in range(600)]
    table["vector"] = [list(row) for row in HUMP[::-1]]
    table["order"] = [f"order {i}" for i in range(600)]
    return table


def untidy_detectors():
    """These are saved from format 4 on."""
    with warnings.catch_warnings(action="ignore"):
        automatic = dkde.OutlierDetector(contamination="auto", random_state=0).fit(untidy_table()[:580])
        assigned = dkde.OutlierDetector(novelty=True, window=500, random_state=0).fit(untidy_table()[:580])
    assigned.offset_ = -1.5
    return {"detector_automatic": automatic, "detector_assigned": assigned}


def surface_heights(points):
    return np.sin(2 * points[:, 0]) + points[:, 1]


def regressors():
    """These are saved from format 4 on."""
    outputs = surface_heights(POINTS) + HUMP[:, 0] / 20
    linear = dkde.KernelRegressor(window=500, random_state=0).fit(POINTS[:550], outputs[:550], WEIGHTS[:550])
    return {
        "regressor": linear.partial_fit(POINTS[550:], outputs[550:]),
        "regressor_average": dkde.KernelRegressor([0.1, 0.2], degree=0, eps=0).fit(POINTS, np.c_[outputs, -outputs]),
    }


def drop_ins():
    return {
        "sklearn": dkde.KernelDensity(bandwidth=0.5).fit(POINTS, sample_weight=WEIGHTS),
        "sklearn_manhattan": dkde.KernelDensity(bandwidth=0.5, metric="manhattan").fit(POINTS),
        "sklearn_mahalanobis": dkde.KernelDensity(metric="mahalanobis", metric_params={"V": MATRIX}).fit(POINTS),
        "scipy": dkde.gaussian_kde(POINTS.T, weights=WEIGHTS),
        "scipy_scalar": dkde.gaussian_kde(POINTS.T, 0.3),
    }


def sampled_answers():
    """Answers of each method on a set large enough to be sampled, before and after changes."""
    steps = np.arange(120_000.0)
    points, answers = (np.sin(steps**1.5) + np.cos(steps**1.2)).reshape(-1, 5), {}
    for method in "cells", "lsh", "scan", "sample":
        for kernel in "gaussian", "epanechnikov":
            kde = dkde.DynamicKDE(points, 1.5, kernel=kernel, method=method, seed=7)
            before = kde.logpdf(points[:20] + 0.1)
            kde.insert(points[:300] * 1.1, 2.0)
            kde.update(np.arange(100), points[100:200] - 0.2)
            kde.delete(np.arange(500, 900))
            answers[f"{method} {kernel}"] = [*before, *kde.logpdf(points[:20] + 0.1), kde.logpdf(points[0])]
    return answers


def describe(value):
    if not callable(value):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def surface():
    """Every public name, with its parameters if it can be called, and the command's flags."""
    names = {}
    for module, extra in (
        (dkde, ["KernelDensity", "gaussian_kde", "OutlierDetector", "KernelRegressor"]),
        (dkde.accel, []),
        (dkde.jit, []),
        (dkde.distributed, []),
    ):
        for name in [*module.__all__, *extra]:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            names[path] = None if is_class and issubclass(value, Exception) else describe(value)
            for owner in value.__mro__ if is_class else []:
                for member in vars(owner) if owner.__module__.startswith("dkde") else []:
                    if not member.startswith("_") and not member.endswith("_request"):
                        names[f"{path}.{member}"] = describe(getattr(value, member))
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(["--help"])
    return names | dict.fromkeys(re.findall(r"--\w+", text.getvalue()))


def freeze(folder):
    folder.mkdir(exist_ok=True)
    record = {"surface": surface(), "sampled": sampled_answers(), "estimators": {}, "drop_ins": {}}
    for name, kde in estimators().items():
        record["estimators"][name] = {"repr": repr(kde), "logpdf": kde.logpdf(QUERIES).tolist()}
        kde.save(folder / f"{name}.npz")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(kde))
    for name, kde in drop_ins().items():
        answers = kde.logpdf(QUERIES.T) if name.startswith("scipy") else kde.score_samples(QUERIES)
        record["drop_ins"][name] = answers.tolist()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(kde))
    record["adaptive"], record["detectors"], record["untidy_detectors"], record["regressors"] = {}, {}, {}, {}
    for name, kde in adaptive_estimators().items():
        record["adaptive"][name] = {"repr": repr(kde), "logpdf": kde.logpdf(QUERIES[:, : kde.dims]).tolist()}
        kde.save(folder / f"{name}.npz")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(kde))
    for name, novelty in ("detector", False), ("detector_novelty", True):
        detector = dkde.OutlierDetector(novelty=novelty, window=500, random_state=0).fit(labelled_table()[:550])
        record["detectors"][name] = (
            detector.partial_fit(labelled_table()[550:580]).decision_function(labelled_table()[580:]).tolist()
        )
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(detector))
    for name, detector in untidy_detectors().items():
        record["untidy_detectors"][name] = detector.decision_function(untidy_table()[580:]).tolist()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(detector))
    for name, regressor in regressors().items():
        record["regressors"][name] = regressor.predict(QUERIES).tolist()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(regressor))
    (folder / "explanation.pickle").write_bytes(pickle.dumps(dkde.DynamicKDE([0.0, 0.1, 1.5], 1.0).explain(0.0)))
    (folder / "record.json").write_text(json.dumps(record))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
