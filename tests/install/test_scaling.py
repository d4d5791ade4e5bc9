"""The command that measures the user's own machine, on small jobs."""

import functools
import json
import sys

import matplotlib
import pytest

from asyncprox import __main__ as commands
from asyncprox import scaling

matplotlib.use("Agg")


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["asyncprox", "scaling", *map(str, arguments)])
    commands.main()


def test_it_prints_and_saves_every_job_on_every_count(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(scaling, "all_series", functools.partial(scaling.all_series, size=100))
    run(monkeypatch, "--workers", 2, "--json", tmp_path / "s.json", "--plot", tmp_path / "s.png")
    saved = json.loads((tmp_path / "s.json").read_text())
    rows = {(row["job"], row["method"], row["workers"]): row for row in saved["records"]}
    assert len(rows) == 3 * 2 * 2
    for (job, method, _), row in rows.items():
        assert row["speedup"] == rows[job, method, 1]["seconds"] / row["seconds"]
        assert row["predicted_speedup"] > 0
    assert f"use n_jobs={saved['n_jobs']['sparse PCA']}" in capsys.readouterr().out
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_the_advice_is_the_fewest_workers_that_are_about_as_quick_as_any():
    seconds = {1: 8.0, 2: 4.0, 4: 2.1, 8: 2.0, 16: 3.0}
    records = [{"job": "a", "workers": count, "seconds": time} for count, time in seconds.items()]
    assert scaling.recommended(records)["a"]["workers"] == 4


def test_the_counts_double_and_include_the_physical_and_logical_cores(monkeypatch):
    monkeypatch.setattr(scaling, "usable_cores", lambda: 6)
    monkeypatch.setattr(scaling, "logical_cores", lambda: 12)
    assert scaling.worker_counts() == [1, 2, 4, 6, 8, 12]


@pytest.mark.parametrize(
    "arguments",
    [("--workers", "0"), ("--workers", "9999"), ("--json", "missing/s.json"), ("--plot", "s.docx")],
)
def test_a_bad_argument_is_refused_before_anything_is_measured(arguments, monkeypatch, capsys):
    monkeypatch.delattr(scaling, "measure")
    with pytest.raises(SystemExit):
        run(monkeypatch, *arguments)
    assert arguments[0] in capsys.readouterr().err
