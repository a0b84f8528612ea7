import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qvi
from qvi.reproduction import published, store
from qvi.reproduction.__main__ import project
from qvi.reproduction.runs import Run
from qvi.reproduction.store import Store

RUN = Run("exchange_rate", {"x": 0}, refine=1)


def test_a_record_is_stored_with_its_provenance_and_reused(tmp_path, monkeypatch):
    record = Store(tmp_path).obtain(RUN)
    entry = json.loads((tmp_path / "exchange_rate-penalty.jsonl").read_text())
    assert (entry["format"], entry["version"]) == (1, qvi.__version__)
    assert (
        entry["run"]["parameters"]["volatility"] == 0.3
        and entry["hardware"]
        and entry["seconds"] > 0
    )
    monkeypatch.setattr(store, "compute", None)
    assert Store(tmp_path).obtain(RUN).value == record.value


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": {"volatility": 0.3 + 1e-15}},
        {"at": {"x": 0.1}},
        {"refine": 0},
        {"scheme": "direct"},
        {"stepping": "bdf2"},
        {"penalty": 1},
        {"options": {"coarse_start": False}},
    ],
)
def test_a_record_is_never_used_for_other_parameters(tmp_path, change):
    Store(tmp_path).obtain(RUN)
    assert Store(tmp_path).get(replace(RUN, **change)) is None
    assert Store(tmp_path).get(replace(RUN, parameters={"horizon": np.float64(10)})) is not None


def test_a_record_of_format_1_opens():
    (record,) = Store(Path(__file__).parent / "format_1").records()
    assert record.run.key == published.STEADY_CONSUMPTION.cells[0].run.key
    assert record.value == pytest.approx(56.2664380074)


@pytest.mark.parametrize(
    ("line", "message"), [('{"format": 2}', "format is 2"), ('{"form', "Line 1")]
)
def test_an_unreadable_record_is_named_and_left_alone(tmp_path, line, message):
    (tmp_path / "a.jsonl").write_text(line)
    with pytest.raises(qvi.ProblemError, match=message):
        Store(tmp_path)
    assert (tmp_path / "a.jsonl").read_text() == line


def test_a_write_that_dies_leaves_the_old_file(tmp_path, monkeypatch):
    Store(tmp_path).obtain(RUN)

    def die(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", die)
    with pytest.raises(OSError, match="disk full"):
        Store(tmp_path).obtain(replace(RUN, refine=0))
    assert len(Store(tmp_path).records()) == len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    "run",
    [
        RUN,
        replace(RUN, scheme="explicit"),
        replace(RUN, scheme="piecewise"),
        published.GLWB_EULER.cells[0].run,
        published.GMWB.cells[0].run,
    ],
)
def test_an_interrupted_row_resumes(tmp_path, monkeypatch, run):
    whole, offer, seen = store.compute(run), store._SavedState.offer, []

    def interrupt_once(self, stepper, steps, seconds):
        seen.append(steps)
        offer(self, stepper, steps, seconds)
        if len(seen) == 21:
            raise KeyboardInterrupt

    monkeypatch.setattr(store._SavedState, "offer", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        Store(tmp_path, save_every=0).obtain(run)
    resumed = Store(tmp_path).obtain(run)
    assert seen == list(range(len(seen)))  # no step was taken twice
    assert resumed.value == pytest.approx(whole.value, rel=1e-10)
    assert resumed.policy_iterations == pytest.approx(whole.policy_iterations, abs=0.1)
    assert not list(tmp_path.glob("*.checkpoint"))


def test_a_projection_continues_the_growth(tmp_path):
    records = Store(tmp_path)
    for level, seconds in ((0, 1.0), (1, 8.0)):
        records.add(replace(store.compute(replace(RUN, refine=level)), seconds=seconds))
    deeper = replace(RUN, refine=2)
    assert project(records, deeper) == 64
    assert project(records, RUN) == 0


WRITER = """
import os, signal, sys
from qvi.reproduction.runs import Run
from qvi.reproduction.store import Record, Store

folder, name, fatal = sys.argv[1:]
store = Store(folder)
print(flush=True)
input()
for k in range(100):
    if k == int(fatal):
        os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGTERM)
    store.add(Record(Run("gmwb", {name: k}), k, 1, 1, 1, None, "", 1, ""))
"""


def write_at_once(folder, **fatal):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    writers = [
        subprocess.Popen([sys.executable, "-c", WRITER, folder, name, str(k)], **pipes)
        for name, k in fatal.items()
    ]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        os.write(writer.stdin.fileno(), b"\n")
    for writer in writers:
        writer.communicate(timeout=120)


def test_writers_lose_no_record_to_each_other_or_to_one_that_is_killed(tmp_path):
    write_at_once(tmp_path, s=-1, a=-1, x=20)
    assert len(Store(tmp_path).records()) == 220
    assert [path.name for path in tmp_path.iterdir()] == ["gmwb-penalty.jsonl"]


def test_opening_a_store_removes_the_draft_of_a_killed_writer_and_nothing_else(tmp_path):
    write_at_once(tmp_path, s=3)
    assert list(tmp_path.glob("*.draft"))
    (tmp_path / "paper.draft").touch()
    assert len(Store(tmp_path).records()) == 3
    assert {path.name for path in tmp_path.iterdir()} == {"gmwb-penalty.jsonl", "paper.draft"}


@pytest.mark.parametrize("form", [str, Path])
def test_a_record_is_served_only_while_its_file_is_unchanged(tmp_path, form):
    table = tmp_path / "table.csv"
    run = Run("glwb", {"s": 100}, {"mortality": form(table), "close": True})
    table.write_text("age,qx\n65,0.1\n66,0.2\n")
    first = (records := Store(tmp_path)).obtain(run)
    assert Store(tmp_path).get(run).value == first.value
    table.write_text("age,qx\n65,0.3\n66,0.2\n")
    assert records.get(run) is records.get(first.run) is Store(tmp_path).get(run) is None
    assert records.obtain(run).value != first.value
    table.unlink()
    assert len(Store(tmp_path).records()) == 2
    with pytest.raises(qvi.ProblemError, match="cannot be read"):
        Store(tmp_path).obtain(run)


def test_the_key_holds_the_ages_of_a_series(tmp_path):
    early, late = (
        Run("glwb", {"s": 100}, {"mortality": pd.Series([0.1, 0.2, 1], index=age + np.arange(3))})
        for age in (64, 65)
    )
    value = Store(tmp_path).obtain(early).value
    assert Store(tmp_path).get(early).value == value and Store(tmp_path).get(late) is None


def test_format_1_is_served_without_the_later_keywords_but_not_for_a_file(tmp_path):
    line = (Path(__file__).parent / "format_1_glwb.jsonl").read_text()
    assert "close" not in line
    (table := tmp_path / "table.csv").write_text("age,qx\n65,1\n")
    with_file = line.replace('"mortality": null', f'"mortality": {json.dumps(str(table))}')
    (tmp_path / "glwb-penalty.jsonl").write_text(line + with_file)
    records, run = Store(tmp_path), Run("glwb", {"s": 100})
    assert len(records.records()) == 2
    assert records.get(run).value == json.loads(line)["value"]
    assert records.get(replace(run, parameters={"mortality": table})) is None
