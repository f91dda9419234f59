"""Workbooks, as people lay them out."""

import datetime
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter

from esta_jax.surveys.survey import read_survey
from esta_jax.tables.observations import read_observations
from esta_jax.tables.rows import MOST_BYTES

ROWS = [[1.5, 44.125], [2, -78.6], [4, 0], [5, 1.234]]
TABLE = [["x", "y"], *ROWS]
NOTES = [["Measured on Monday"], ["Operator", "Zoë"]]


def saved(folder, hidden=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    "sheets",
    [
        {"Data": TABLE},
        {"Data": ROWS},
        {"Data": [["Run 5"], [], *([None, None, *row] for row in TABLE)]},
        {"Data": [["x\n(s)", "y (m)"], ["s", "m"], *ROWS, [], ["Total", None], ["by Jo"]]},
        {"Data": [["name", "x", None, "y"], *([f"s{x}", x, None, y] for x, y in ROWS)]},
        {"Data": [["x", "y"], [1.5, "44,125"], ["2", " -78,6 "], *ROWS[2:]]},
        {"Data": [["x", "y"], [*ROWS[0], None, "check this one"], *ROWS[1:]]},
        {"About": NOTES, "Data": TABLE},
        {"Old": [["x", "y"], [9, 9], [8, 8]], "Data": TABLE, "hidden": ["Old"]},
    ],
    ids=["plain", "bare", "offset", "units", "names", "text", "remark", "cover", "hidden"],
)
def test_a_layout_gives_the_clean_table(sheets, tmp_path):
    data = read_observations(saved(tmp_path, **sheets))
    assert [list(row) for row in zip(data.x, data.y, strict=True)] == ROWS


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (None, "missing"),
        ("=A3*2", "never calculated"),
        ("#DIV/0!", "not a number"),
        (datetime.date(2024, 5, 1), "not a number"),
        (True, "not a number"),
        ("1,234", "ambiguous"),
    ],
)
def test_a_faulty_cell_gets_its_place(cell, message, tmp_path):
    with pytest.raises(ValueError, match=f"book.xlsx:Data, line 3, column 2.*{message}"):
        read_observations(saved(tmp_path, Data=[["x", "y"], [1, 2], [3, cell], [4, 5]]))


def test_of_two_tables_one_must_be_named(tmp_path):
    path = saved(tmp_path, A=TABLE, B=[["x", "y"], [1, 2], [3, 4]])
    with pytest.raises(ValueError, match=r"Name one: .*book.xlsx:A, .*book.xlsx:B"):
        read_observations(path)
    assert read_observations(Path(f"{path}:b")).y.tolist() == [2, 4]
    with pytest.raises(ValueError, match="no sheet 'C'"):
        read_observations(Path(f"{path}:C"))


def test_a_survey_finds_its_two_sheets_in_one_workbook(tmp_path):
    anchors = [["name", "x", "y"], [1, 0, 0], [2, 4.0, 0], [3, 0, 3]]
    distances = [["from", "to", "distance"], ["s", 1, 5], ["s", 2.0, 3], ["s", "3", 4]]
    path = saved(tmp_path, Distances=distances, Anchors=anchors)
    assert read_survey(path, path).sensors == ["s"]


def test_the_limit_holds_after_unpacking_and_damage_is_named(tmp_path):
    path = saved(tmp_path, Data=TABLE)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(MOST_BYTES))
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read_observations(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    with pytest.raises(ValueError, match="damaged workbook"):
        read_observations(path)


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, change(text))
    return path


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_stored_zero_counts_unless_the_writer_never_calculated(is_stale, tmp_path):
    def change(text):
        text = re.sub(r"</f><v ?/>|</f><v></v>", "</f><v>0</v>", text)
        return text if is_stale else text.replace('fullCalcOnLoad="1"', "")

    path = rewritten(saved(tmp_path, Data=[["x", "y"], [1, "=A2-1"], [2, "=A3-2"]]), change)
    if is_stale:
        with pytest.raises(ValueError, match=r"line 2, column 2.*never calculated"):
            read_observations(path)
    else:
        assert read_observations(path).y.tolist() == [0, 0]


@pytest.mark.parametrize("remark", ["1,2", "1.25", None])
def test_an_unused_column_does_not_decide_the_decimal_mark(remark, tmp_path):
    path = saved(tmp_path, Data=[["x", "y", "lot"], ["1.500", 2.5, remark], [2, 3.5], [3, 4]])
    with pytest.raises(ValueError, match=r"line 2, column 1.*--decimal"):
        read_observations(path)
    assert read_observations(path, decimal=".").x[0] == 1.5
    data = read_observations(path, decimal=",")
    assert (data.x[0], data.y[0]) == (1500, 2.5)


def test_formats_on_empty_cells_are_no_cells(tmp_path):
    book = openpyxl.load_workbook(path := saved(tmp_path, Data=TABLE))
    for row in range(1, 400):
        book["Data"].cell(row, 16384).number_format = "0.00"
    book.save(path)
    assert read_observations(path).x.tolist() == [x for x, _ in ROWS]


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("kind", ["array", "above a total"])
def test_formulas_that_xlsxwriter_left_at_zero_are_refused(kind, mode, tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["t", "square", "v"])
        sheet.write_column("A2", [1, 2, 3])
        if kind == "array":
            sheet.write_array_formula("B2:C4", "{=A2:A4^{2,3}}", value=1)
        else:
            sheet.write_column("C2", ["=A2*2", "=A3*2", "=A4*2"])
            sheet.write("A5", "Total")
            sheet.write_formula("C5", "=SUM(C2:C4)", value=0.1)
    with pytest.raises(ValueError, match=r"line 2, column 3.*never calculated"):
        read_observations(path, ["t"], ["v"])


def test_filtered_rows_are_counted_and_a_break_in_a_heading_is_a_space(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for line, row in enumerate([["time", "net\r\nsignal"], *ROWS]):
            sheet.write_row(line, 0, row)
            sheet.set_row(line, options={"hidden": line in (2, 3)})
    data = read_observations(path, ["time"], ["net signal"])
    assert (data.y_name, len(data.y)) == ("net signal", 4)
    assert re.search("2 of its rows are hidden or filtered", data.notes[0])


def test_strict_open_xml_is_named(tmp_path):
    usual, strict = (
        "schemas.openxmlformats.org/spreadsheetml/2006",
        "purl.oclc.org/ooxml/spreadsheetml",
    )
    path = rewritten(saved(tmp_path, Data=TABLE), lambda text: text.replace(usual, strict))
    with pytest.raises(ValueError, match="Strict Open XML"):
        read_observations(path)


def test_a_far_cell_is_refused_before_the_space_up_to_it_is_filled(tmp_path):
    book = openpyxl.load_workbook(path := saved(tmp_path, Data=TABLE))
    book["Data"]["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="limit of 5,000,000 cells"):
        read_observations(path)
