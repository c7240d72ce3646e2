"""The command on users' files."""

import csv

import numpy as np
import pandas as pd
import pytest

import dkde
from dkde.__main__ import main
from dkde._command import outputs

POINTS = np.random.default_rng(0).normal(0, 50, (60, 2)).round(2)
NAMES = ["Zoë", "=1+1", "a, b; c", *(f"item {i}" for i in range(57))]
SCORES = dkde.DynamicKDE(POINTS, "auto").leave_one_out()


def saved(folder, separator=",", mark=".", end="\n", encoding="utf-8", header=True, before="", name="t.csv"):
    frame = pd.DataFrame({"name": NAMES, "x": POINTS[:, 0], "y": POINTS[:, 1]})
    text = frame.to_csv(sep=separator, decimal=mark, lineterminator=end, header=header, index=False)
    (folder / name).write_bytes((before + text + end).encode(encoding))
    return folder / name


def scored(path, *flags):
    main([str(path), "--scores", str(out := path.parent / "out.csv"), *flags])
    with out.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    "form",
    [{}, {"separator": ";"}, {"separator": "\t"}, {"separator": ";", "mark": ","}, {"mark": ","}, {"end": "\r\n"},
     {"end": "\r"}, {"header": False}, {"before": "Sales of 2020\n\n"}, {"before": "Sales, 2020\n", "header": False},
     {"before": "Report;;\n;;\n", "separator": ";"}, {"before": "sep=;\n", "separator": ";"}, {"name": "T.CSV"},
     *({"encoding": encoding} for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"))],
    ids=str,
)  # fmt: skip
def test_a_table_gives_the_same_scores_however_it_was_saved(form, tmp_path):
    header, *rows = scored(saved(tmp_path, **form))
    assert header == [*(["name", "x", "y"] if form.get("header", True) else "012"), "log_density"]
    assert [row[0] for row in rows[:3]] == ["Zoë", "'=1+1", "a, b; c"]
    np.testing.assert_allclose([float(row[-1]) for row in rows], SCORES)


def test_parquet_arrays_and_chosen_columns(tmp_path):
    pd.read_csv(saved(tmp_path)).assign(z=1.0).to_parquet(tmp_path / "t.PARQUET")
    np.save(tmp_path / "t.npy", POINTS)
    for rows in scored(tmp_path / "t.PARQUET", "--columns", "x,2"), scored(tmp_path / "t.npy", "--bandwidth", "auto"):
        np.testing.assert_allclose([float(row[-1]) for row in rows[1:]], SCORES)


def test_what_is_left_out_is_named(tmp_path, capsys):
    (path := saved(tmp_path)).write_text(path.read_text("utf-8") + "gap,,1\n,,\nword,1,ten\n", "utf-8")
    rows = scored(path, "--plot", str(tmp_path / "p.png"))
    assert rows[-2:] == [["gap", "", "1", ""], ["word", "1", "ten", ""]]
    np.testing.assert_allclose([float(row[-1]) for row in rows[1:-2]], SCORES)
    assert "column 'name'" in (printed := capsys.readouterr().out)
    assert "(61): no number in column 'x'" in printed
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"1,5\n2,25\n3,75\n", "decimal commas"), (b"a;b\n1,234;1\n2,500;2\n", "decimals or thousands"), (b"", "empty"),
     (b"a,b\n1.5,2\n3,4\n5,6,7\n8,9\n", "more than 2 cells"), (b"a,b\nx,y\nz,w\n", "no column of numbers"),
     (b"PK\x03\x04...", "workbook"), (b'a,b\n1.5,2\n2,3\n"3,4\n', "quote")],
)  # fmt: skip
def test_a_file_that_cannot_be_read_names_the_cause(content, cause, tmp_path, capsys):
    (path := tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(SystemExit):
        scored(path)
    assert cause in capsys.readouterr().err


def test_a_failed_run_leaves_the_earlier_output_and_a_huge_file_is_refused(tmp_path, monkeypatch, capsys):
    scored(path := saved(tmp_path))
    before = (tmp_path / "out.csv").read_bytes()
    monkeypatch.setattr(outputs, "is_number", None)  # fails at the second row
    with pytest.raises(SystemExit):
        scored(path)
    with path.open("ab") as file:
        file.truncate(2**39)  # a hole, which takes no room on the disk
    with pytest.raises(SystemExit):
        scored(path)
    path.unlink()
    assert "GB of memory" in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_bytes() == before


@pytest.mark.parametrize("negative", ["\u22121.5", "(1.5)", "1.5-"])
def test_other_negatives_a_bad_first_row_and_a_total(negative, tmp_path):
    rows = ["x,y", "#DIV/0!,3", f"{negative},1", *(f"{i}.5,{i}" for i in range(6)), "16.5,16"]
    (path := tmp_path / "t.csv").write_text("\n".join(rows), "utf-8")
    header, bad, *body, total = scored(path)
    assert (header[:2], bad[-1], total[-1]) == (["x", "y"], "", "")
    expected = dkde.DynamicKDE([[-1.5, 1], *([i + 0.5, i] for i in range(6))], "auto").leave_one_out()
    np.testing.assert_allclose([float(row[-1]) for row in body], expected)
