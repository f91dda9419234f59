"""Names stay text in every format."""

import csv

import pytest

from esta_jax.studies import Table


def test_csv_keeps_every_digit_and_runs_no_formula():
    table = Table(("name", "f"), [("=1+1", -1 / 3), ('a,"b"\nc', None), (" @x", 7)])
    assert list(csv.reader(table.csv().splitlines()))[1:] == [
        ["'=1+1", repr(-1 / 3)],
        ['a,"b" c', ""],
        ["' @x", "7"],
    ]


@pytest.mark.parametrize(
    "label", ["a;=3+3", "a;=3+3;", "a; @b;-1", 'a;"=1"', "a\t=1", "\t+1", ";=1"]
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_delimiter_cuts_a_formula_out_of_a_label(label, delimiter):
    lines = Table((label, "n", label), [(label, 2, label), ("x", 2, label)]).csv().splitlines()
    cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(("=", "+", "-", "@"))]


def test_a_label_with_a_semicolon_is_quoted_and_kept():
    assert Table(("name", "n"), [("a;b", 1)]).csv() == 'name,n\n"a;b",1'


def test_markdown_escapes_markup():
    last = Table(("name",), [("<b>|*a_b* _[c]\n`$",)]).markdown().splitlines()[-1]
    assert last == r"| \<b\>\|\*a_b\* \_\[c\] \`\$ |"


def test_latex_escapes_commands_and_sets_numbers():
    lines = Table(("n", "f"), [(r"[\input{a_b}&5%--", -1.5e-9), ("x", float("inf"))]).latex()
    assert r"{[}\textbackslash{}input\{a\_b\}\&5\%-{}- & $-1.5 \times 10^{-9}$ \\" in lines
    assert r"$\infty$" in lines


def test_text_holds_no_control_character():
    assert str(Table(("name", "n"), [("a\x1b[2J", 12345)])) == "name       n\na [2J  12345"


def test_different_numbers_print_differently():
    column = [2096.0, 2104.0, 2104.3, 0.5, 1.231e-9, 1.234e-9, 1 / 3, 1 / 3 + 1e-15, 2.5e7]
    printed = str(Table(("f",), [(value,) for value in column])).split()[1:]
    assert printed[:6] == ["2096", "2104", "2104.3", "0.5", "1.231e-09", "1.234e-09"]
    assert printed[6:] == ["0.333", "0.333", "2.5e+07"]
