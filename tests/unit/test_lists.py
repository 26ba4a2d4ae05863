"""A list of probes goes on after other programs have rewritten it, and a log is used only where it is still true."""

import csv
import os
import time

import numpy as np
import pytest

import fdbf
from fdbf.unit import BenchError, Flaws, Probes, ReadingsNeeded
from tests.unit.benches import failing, true_error_db
from tests.unit.test_readings import TINY, lost

WEEK_S = 7 * 86_400


def filled_in(path, bench):
    """The header, and the table as a numeric program holds it, with NaN for an empty cell."""
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    blank = np.isnan(table[:, 2:5]).all(axis=1)
    readings = bench(Probes(*np.split(table[blank, 6:22].astype(int), 4, axis=1), table[blank, 5]))
    if np.iscomplexobj(readings):
        table[blank, 2:4] = np.stack([readings.real, readings.imag], axis=1)
    else:
        table[blank, 4] = readings
    return header, table


def writetable(path, header, table):
    np.savetxt(path, table, "%.15g", ",", header=",".join(header), comments="")
    path.write_text(path.read_text().replace("nan", "NaN"))


def dlmwrite(path, header, table):
    np.savetxt(path, np.nan_to_num(table), "%.5g", ",")


def labview(path, header, table, form="%.6f"):
    np.savetxt(path, np.nan_to_num(table), form, "\t", newline="\r\n")


def pandas(path, header, table):
    lines = [",".join([str(row), *map(repr, values)]) for row, values in enumerate(table.tolist())]
    path.write_text("\n".join([",".join(["", *header]), *lines, ""]).replace("nan", ""))


def european_excel(path, header, table):
    lines = [";".join(f"{value:.10g}" for value in values).replace(".", ",") for values in table.tolist()]
    path.write_text("\n".join([";".join(header), *lines, ""]).replace("nan", ""), encoding="utf-8-sig")


def first_turns(path, bench, rewrite, turns):
    """How many readings the log holds after each turn."""
    counts = []
    for _ in range(turns):
        log = fdbf.unit.ReadingLog(path)
        with pytest.raises(ReadingsNeeded):
            fdbf.measure(bench.belief, None, -6, log=log)
        counts.append(len(log))
        rewrite(path, *filled_in(path, bench))
    return counts


@pytest.mark.parametrize("jitter_db", [None, 0.1])
@pytest.mark.parametrize("rewrite", [writetable, dlmwrite, labview, pandas, european_excel])
def test_a_rewritten_list_goes_on_and_no_probe_is_asked_for_twice(tmp_path, rewrite, jitter_db):
    bench = fdbf.SimulatedBench(TINY, Flaws(meter_jitter_db=jitter_db))
    counts = first_turns(tmp_path / "probes.csv", bench, rewrite, 3)
    assert counts == [0, 64, 128]


def test_only_the_lines_that_a_script_missed_are_listed_again(tmp_path):
    def miss_three(path, header, table):
        table[:3, 2:4] = np.nan
        writetable(path, header, table)

    bench = fdbf.SimulatedBench(TINY)
    first_turns(path := tmp_path / "probes.csv", bench, miss_three, 1)
    with pytest.raises(ReadingsNeeded, match="lists 3 probes"):
        fdbf.measure(bench.belief, None, -6, log=path)


@pytest.mark.parametrize(
    ("rewrite", "cause"),
    [
        (lambda path, header, table: labview(path, header, table, "%.3f"), "rounded to 3 decimals"),
        (lambda path, header, table: dlmwrite(path, header, table[:, :6]), "no header, and 6 columns"),
        (lambda path, header, table: writetable(path, header, table * (np.arange(24) != 3)), "none in imag"),
        (lambda path, header, table: writetable(path, header, table + 0.5 * (np.arange(24) == 7)), "were changed"),
    ],
)
def test_a_list_that_cannot_go_on_is_kept_and_its_cause_is_named(tmp_path, rewrite, cause):
    bench = fdbf.SimulatedBench(TINY)
    first_turns(path := tmp_path / "probes.csv", bench, rewrite, 1)
    before = path.read_bytes()
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.measure(bench.belief, None, -6, log=path)
    assert path.read_bytes() == before


def interrupted(path, read, belief):
    with pytest.raises(BenchError):
        fdbf.measure(belief, read, -6, log=path)


@pytest.mark.slow
def test_a_rehearsal_is_never_resumed_on_another_bench(tmp_path):
    rehearsal = fdbf.SimulatedBench(TINY)
    read = failing(rehearsal, 9, lost)
    read.bench_name = rehearsal.bench_name
    interrupted(path := tmp_path / "log.csv", read, rehearsal.belief)
    real = fdbf.SimulatedBench(rehearsal.belief, H=3 * TINY.H, seed=1)
    with pytest.warns(fdbf.InputWarning, match="simulated readings .* are not used"):
        unit = fdbf.measure(rehearsal.belief, lambda probes: real(probes), -6, log=path)
    assert (unit.origin.is_simulated, real.peak_dbm < -6, true_error_db(unit, real) < -38) == (False, True, True)


@pytest.mark.slow
def test_last_weeks_log_is_used_only_if_the_bench_still_reads_so(whole_log):
    path, bench = whole_log
    count = bench.count
    unit = fdbf.measure(bench.belief, lambda probes: bench(probes), -6, log=path)
    assert (bench.count - count < 100, unit.origin.age_s > 0.99 * WEEK_S) == (True, True)
    bench.drift(element_deg=20)
    with pytest.warns(fdbf.InputWarning, match="7 days ago, differ from the bench's now"):
        unit = fdbf.measure(bench.belief, lambda probes: bench(probes), -6, log=path)
    assert (unit.origin.age_s < 600, true_error_db(unit, bench) < -38) == (True, True)


@pytest.fixture
def whole_log(tmp_path):
    """In format version 1, which has only its file's time."""
    bench = fdbf.SimulatedBench(TINY)
    fdbf.measure(bench.belief, bench, -6, log=(path := tmp_path / "log.csv"))
    header, *lines = (line.rsplit(",", 2)[0] for line in path.read_text().splitlines())
    path.write_text("\n".join([header, *("1" + line[1:] for line in lines), ""]))
    os.utime(path, (time.time() - WEEK_S,) * 2)
    return path, bench
