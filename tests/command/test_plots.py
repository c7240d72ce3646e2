"""The command's `--plot`, with `--hue` and `--smoothing`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dkde
from dkde.__main__ import main


@pytest.fixture
def table(rng):
    frame = pd.DataFrame(rng.normal(size=(40, 3)).round(3), columns=["a", "b", "c"])
    return frame.assign(dose=["10", "9.10", "9.1", "10"] * 10, drug=["none"] * 19 + ["$x$"] * 20 + [""])


@pytest.fixture
def plotted(table, tmp_path, monkeypatch):
    """Run the command on the table, and return the figure that it saves."""
    table.to_csv(tmp_path / "t.csv", index=False)
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *given, **more: figures.append(self) or save(self, *given, **more)
    )

    def run(*flags):
        main([str(tmp_path / "t.csv"), "--plot", str(tmp_path / "p.svg"), *flags])
        assert (tmp_path / "p.svg").stat().st_size
        return figures[-1]

    return run


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_hue_and_smoothing(plotted, table, capsys):
    ax = plotted("--columns", "a", "--hue", "drug", "--smoothing", "2").gca()
    assert (ax.get_xlabel(), texts(ax.get_legend())) == ("a", ["none", "$x$"])
    assert "left 1 of the rows out of the plot" in capsys.readouterr().err
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, dkde.AdaptiveKDE(table.a[:19], smoothing=2, eps=0).pdf(x) * 19 / 39, 2e-3, 1e-5)


def test_labels_that_are_spelled_alike_get_a_warning(plotted, table, tmp_path, capsys):
    table.assign(drug=["caf\xe9", "cafe\u0301", "Tea", "tea"] * 10).to_csv(tmp_path / "t.csv", index=False)
    assert texts(plotted("--columns", "a", "--hue", "drug").gca().get_legend()) == ["caf\xe9", "Tea", "tea"]
    assert "both 'Tea' and 'tea'" in capsys.readouterr().err


def test_three_columns_give_a_corner_plot_without_the_column_of_groups(plotted):
    figure = plotted("--hue", "dose", "--bandwidth", "0.5")
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", "a", "b", "c"]
    assert texts(figure.legends[0]) == ["9.10", "9.1", "10", "68%", "95%"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hue colour", "--hue has the column 'colour'"),
        ("--hue drug,dose", "one column"),
        ("--hue a --columns b", "no group has two rows"),
        ("--smoothing 0", "smoothing is 0"),
        ("--smoothing 2 --kernel linear", "--smoothing has no effect"),
    ],
)
def test_a_wrong_flag_is_named(flags, cause, plotted, capsys, tmp_path):
    with pytest.raises(SystemExit):
        plotted(*flags.split())
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "p.svg").exists()


def test_too_many_columns_and_flags_without_a_plot_are_refused(tmp_path, capsys, rng):
    np.savetxt(path := tmp_path / "t.csv", rng.normal(size=(20, 9)), delimiter=",")
    for flags, cause in (["--plot", str(tmp_path / "p.png")], "up to 8 columns"), (["--hue", "0"], "give --plot"):
        with pytest.raises(SystemExit):
            main([str(path), *flags])
        assert cause in capsys.readouterr().err
