"""A column of labels, and the responses that are missing beside it."""

import datetime

import numpy as np
import openpyxl
import pytest

from esta_jax.tables.observations import read_observations

LABELS = ["007", "7", "NA", "1,5", "=1+1", "Max", "7.0", "DMSO"]


def read(tmp_path, text, **options):
    (tmp_path / "d.csv").write_text(text)
    return read_observations(tmp_path / "d.csv", group="g", **options)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("layout", ["gxy", "xgy", "xyg"])
@pytest.mark.parametrize("labels", [LABELS * 2, ["a", "b", "c", "250"], ["1", "1", "2", "DMSO"]])
def test_a_label_stays_as_it_was_typed(labels, layout, delimiter, tmp_path):
    rows = [{"g": f'"{label}"', "x": i + 1, "y": 5} for i, label in enumerate(labels)]
    lines = [layout, *([str(row[name]) for name in layout] for row in rows)]
    data = read(tmp_path, "\n".join(map(delimiter.join, lines)))
    assert (data.groups.tolist(), data.x.tolist()) == (labels, [row["x"] for row in rows])


def test_a_workbook_has_text_numbers_and_dates_as_labels(tmp_path):
    book = openpyxl.Workbook()
    for row in [("day", "t", "v"), ("007", 1, 2), (7, 2, None), (datetime.date(2024, 1, 2), 3, 4)]:
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    data = read_observations(tmp_path / "d.xlsx", group="day")
    assert data.groups.tolist() == ["007", "7", "2024-01-02"]
    np.testing.assert_array_equal(data.y, [2, np.nan, 4])


def test_a_missing_well_costs_no_other_replicate(tmp_path):
    text = "g,x,a,b,s\n#A,0,,2,1\n1,1,3,NA,1\n1,2,,,\n1,3,4,5,2\nDMSO,4,6,,1\n"
    data = read(tmp_path, text, ys=["a", "b"], sigmas=["s"])
    is_read = ~np.isnan(data.y)
    assert (data.y[is_read].tolist(), data.x[is_read].tolist()) == (
        [2, 3, 4, 5, 6],
        [0, 1, 3, 3, 4],
    )
    assert data.groups[is_read].tolist() == ["#A", "1", "1", "1", "DMSO"]
    assert data.sigma[is_read].tolist() == [1, 1, 2, 2, 1]
    assert data.notes[0].endswith("lines 2, 3, 4, 6: 5 missing, and left out.")


def test_two_spellings_are_two_groups_with_a_note(tmp_path):
    data = read(tmp_path, "g,x,y\nDMSO,1,2\nDmso.,2,5\nDmso.,3,4\n")
    (note,) = data.notes
    assert len({*data.groups}) == 2 and "line 3" in note and "'Dmso.' and 'DMSO'" in note


def test_a_total_is_no_group(tmp_path):
    assert read(tmp_path, "g,x,y\nA,1,2\nA,2,5\nB,3,4\nTotal,6,11\n").groups.tolist() == [*"AAB"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g,x,y\nA,1,2\n\n,2,3\nA,3,5\n", r"line 4, column 1 \('g'\): the label is missing"),
        ("x,y,g\n1,2,A\n2,3,A\n3,5\n", "line 4, column 3.*label is missing"),
        ("g x y\nA 1 2\n2 3\nA 3 5\n", "line 3"),
        ("g,x,y\nA,1,2\nA,,3\nA,3,5\n", "line 3, column 2.*missing"),
        ("g,x,y\nA,1,2\nA,2,OVER\nA,3,5\n", "line 3, column 3.*not a number"),
        ("h,x,y\nA,1,2\nA,2,3\n", "no column is called 'g'"),
    ],
)
def test_a_faulty_row_is_refused_by_its_line(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
