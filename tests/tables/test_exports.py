"""What instruments write around a table, and what must stay refused beside it."""

import numpy as np
import pytest

from esta_jax.tables.observations import read_observations

X = np.arange(400, 412) + 0.5
Y = np.round(np.sin(X) * 3 + 7, 4)
SETTINGS = {
    "ending in a number": [["TITLE", "Quartz 5"], ["XUNITS", "NANOMETERS"], ["NPOINTS", "12"]],
    "ending in a word": [["Gain", "4"], ["Date", "2024-05-01"], ["Operator", "Zoë"]],
    "ending in a marker": [["ORIGIN", "Bench"], ["FIRSTX", "400.5"], ["XYDATA"]],
    "numbers alone": [["Gain", "4"], ["Slit (nm)", "1.5"]],
    "ranges": [["Mode", "Abs"], ["Range", "400", "412"], ["Scans", "16"]],
    "comments": [[f"# setting {i}: {i * 2}"] for i in range(130)],
    "commented pairs": [[f"# key{i}", f"{i}"] for i in range(130)],
    "many": [[f"KEY{i}", f"{i}"] for i in range(130)],
}


@pytest.fixture
def read(tmp_path):
    def from_rows(rows, delimiter=",", **options):
        text = rows if isinstance(rows, str) else "\n".join(map(delimiter.join, rows))
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read_observations(tmp_path / "data.csv", **options)

    return from_rows


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", [[], [["wavelength", "signal"]], [["x", "y"]]], ids=str)
@pytest.mark.parametrize("name", SETTINGS)
def test_settings_above_or_below_leave_the_clean_table(name, header, delimiter, read):
    table, lines = header + [[str(x), str(y)] for x, y in zip(X, Y, strict=True)], SETTINGS[name]
    for rows in (lines + table, table + lines, [*lines, [], *table, [], *lines]):
        data = read(rows, delimiter)
        assert (data.x.tolist(), data.y.tolist()) == (X.tolist(), Y.tolist())
        assert any("left out" in note for note in data.notes)
        assert not header or [*data.x_names, data.y_name] == header[0]


def test_settings_around_a_table_with_names(read):
    rows = [["sample", "dose", "signal"], *([f"S{x}", f"{x}", f"{x * x}"] for x in range(1, 6))]
    lines = SETTINGS["ending in a word"]
    data = read([*lines, *rows, *lines])
    assert data.y.tolist() == [1, 4, 9, 16, 25] and "lines 10 to 12" in "".join(data.notes)
    with pytest.raises(ValueError, match=r"line 7.*missing"):
        read([*rows, ["Sample six", "6"]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dose,effect\n5%,10%\n1,2\n3,4\n5,7\n", "line 2, column 1"),
        ("dose,effect\n~0.5,~1.1\n1,2\n3,4\n5,7\n", "line 2, column 1"),
        ("dose,effect\nabout 0.5,1\n1,2\n3,4\n5,7\n", "line 2, column 1"),
        ("dose,effect\n1,2\n3,4\n5,7\nabout 6,9\n", "line 5, column 1"),
        ("dose,effect\n1,2\nGain,4\n3,4\n5,7\n", "line 3, column 1"),
        ("dose,effect\n1,2\n3,4\n5,7\nl0,9\n", "line 5, column 1"),
        ("dose,effect\n1,2\n3,4\n5,7\nn/a,9\n", "line 5, column 1"),
        ("x;y\n1;1.200\n2;2.400\n3;950\n", "line 2, column 2.*--decimal"),
        ("x\ty\n1\t1.200\n2\t2.400\n3\t950\n", "line 2, column 2.*--decimal"),
    ],
)
def test_a_faulty_or_ambiguous_row_is_refused_by_its_line(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)
