"""The command on a user's work: their function, their tables, `fit` and `locate`."""

import csv
import io
import itertools
import json
import os
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

from benchmarks.problems import nist
from esta_jax.cli import main
from esta_jax.surveys.rigidity import are_fixed
from esta_jax.tables.observations import read_observations

CLEAN = "x,y\n1.5,44.125\n2,-78.6\n4,1.33e2\n"
MODEL = """
import jax.numpy as jnp, numpy as np
print("loading")
def loss(x): return jnp.sum((x - jnp.array([1.0, -2.0])) ** 2)
def plain(x): return float(np.sum((x - [1, -2]) ** 2))
def broken(x):
    return x[0] + undefined
def line(x, p): return p["a"] * p["b"] * np.asarray(x) + float(p["c"])
"""


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(path, **options)


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    return tmp_path / "model.py"


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as caught:
        main(list(map(str, arguments)))
    assert caught.value.code == 2
    return capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_table_as_people_save_it(encoding, tmp_path):
    titles = ("", "Température 2, run 5 of 7\n\n", "Operator,Zoë\nDate,2024\n")
    for delimiter, mark, end, title, case in itertools.product(
        (",", ";", "\t", "   ", ", "), ".,", ("\n", "\r\n", "\r", "\n\n"), titles, (str, str.upper)
    ):
        if mark not in delimiter:
            text = case(CLEAN).replace(",", delimiter).replace(".", mark)
            data = read(tmp_path, (title + text).replace("\n", end).encode(encoding))
            assert (data.x.tolist(), data.y.tolist()) == ([1.5, 2, 4], [44.125, -78.6, 133])


@pytest.mark.parametrize(
    "text",
    [
        "y,note,x\n1234.5,first,1.5\n3,,2\n",
        "1.5 1234.5\n2 3\n",
        "1,5;1234,5\n2;3\n",
        "# time signal\n1.5 1234.5\n2 3\n",
        "A title\ntime;signal;;\n1,5;1.234,5;;\n;;;\n2;3;;\n",
        'sep=,\nx,y\n"1,5","1234,5"\n2,3',
        'x,y\n1.5,"1,234.5"\n2,3',
    ],
)
def test_other_layouts(text, tmp_path):
    data = read(tmp_path, text)
    assert (data.x.tolist(), data.y.tolist()) == ([1.5, 2], [1234.5, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\n3,abc\n", r"line 4, column 2 \('y'\): 'abc' is not a number"),
        ("x,y\n1,2\nn/a,n/a\n3,4\n", "line 3, column 1"),
        ("t,v\n1,?\n2,3\n3,4\n", "line 2, column 2"),
        ("x,y\n1,2\n3\n", "line 3, column 2.*missing"),
        ("x,y\n1,nan\n2,3\n", "line 2, column 2.*not a number"),
        ("x,y\n1,1e999\n", "too large"),
        ("x\ty\n1\t1,234\n2\t5\n", "line 2, column 2.*ambiguous.*--decimal"),
        ("x;y\n1,5;1.234\n2,5;5\n", "line 2, column 2.*ambiguous"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2, column 3.*decimal mark"),
        ("a,b,c\n1,2,3\n", "line 1.*--x and --y"),
        ("x,y,y\n1,2,3\n", "line 1, column 3.*that name too"),
        ('x,y\n1,"2\n3,4\n5,6\n7,8\n9,0\n', "line 2.*quotation mark"),
        (CLEAN.encode("utf-16-le"), "line 2.*--encoding utf-16-le"),
        ("x,y\n", "no table"),
        ("", "no table"),
        (b"PK\x03\x04\x00\x81", "workbook.*Save the sheet as CSV"),
        (b"\x89PNG\x00\x81", "no text"),
    ],
)
def test_a_faulty_table_gets_its_place(content, message, tmp_path):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(tmp_path, content)


def test_the_decimal_option_settles_an_ambiguity(tmp_path):
    text = "x\ty\n1\t1,234\n2\t5\n"
    assert [read(tmp_path, text, decimal=mark).y[0] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("row", "count", "limit"),
    [
        ("1,2\n", 3_000_000, "500,000 rows"),
        ("1," * 999 + "1\n", 6000, "5,000,000 cells"),
        ("1", 2**25, "32 MiB"),
    ],
    ids=["rows", "cells", "bytes"],
)
@pytest.mark.thorough
def test_a_table_past_a_limit_is_refused(row, count, limit, model, tmp_path, capsys):
    (tmp_path / "d.csv").write_text("x,y\n" + row * count)
    assert limit in refusal(capsys, "fit", f"{model}:line", tmp_path / "d.csv", "--param", "a=0:1")


@pytest.mark.thorough
def test_a_long_table_with_flags_is_read_whole(tmp_path):
    rows = (f"{i // 3},{i % 7},{'NNY'[i % 3]}\n" for i in range(100_000))
    assert read(tmp_path, "x,y,outlier\n" + "".join(rows)).y.tolist() == [
        i % 7 for i in range(100_000)
    ]


def fitted(capsys, tmp_path, formula, table, *options):
    (tmp_path / "m.py").write_text(f"import jax.numpy as jnp\ndef curve(x, p): return {formula}")
    (tmp_path / "d.csv").write_text(table)
    assert main(["fit", f"{tmp_path}/m.py:curve", f"{tmp_path}/d.csv", *options]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("x,y,outlier\n0,3,N\n0,5,N\n0,4,N\n1,9,N\n1,40,Y\n1,9,N\n2,15,N\n2,14,N\n2,15,N", ""),
        ("x,rep1,rep2,rep3\n0,3,5,4\n1,9,40,9\n2,15,14,15", "--y rep1 --y rep2 --y rep3"),
        ("0,1,2,3\n0.0,3,5,4\n1,9,40,9\n2,15,14,15", "--header --x 0 --y 1 --y 2 --y 3"),
    ],
    ids=["flags", "replicates", "pandas"],
)
def test_fit_uses_every_measurement(table, options, tmp_path, capsys):
    options = [*options.split(), "--param=a=-50:50", "--param=b=-50:50", "--trials=1", "--json"]
    report = json.loads(fitted(capsys, tmp_path, "p['a'] + p['b'] * x", table, *options))
    assert report["is_local_minimum"] is True and "unseen" in report
    assert (report["rows"], report["other_fits"]) == (9, [])
    assert report["parameters"]["b"] == pytest.approx(16 / 3)


@pytest.mark.thorough
@pytest.mark.parametrize("digits", [2, 4])
def test_fit_says_that_another_fit_is_as_good(digits, tmp_path, capsys):
    table = "x,y\n" + "".join(f"{x},{2 * np.sin(x):.{digits}f}\n" for x in range(30))
    bounds = "--param=w=0:30", "--param=a=0:5"
    printed = fitted(capsys, tmp_path, "p['a'] * jnp.sin(p['w'] * x)", table, *bounds)
    other = float(re.search(r"another fit is as good.* has w = (\S+)", printed)[1])
    assert other % (2 * np.pi) == pytest.approx(1, abs=1e-3)
    assert "4 of 4 trials found this minimum" not in printed


@pytest.mark.parametrize("command", ["fit", "locate"])
def test_out_spares_a_workbook(command, model, tmp_path, capsys):
    openpyxl.Workbook().save(book := tmp_path / "book.xlsx")
    before, data = book.read_bytes(), tmp_path / "d.csv"
    inputs = [f"{model}:line", data, "--param=a=0:1"] if command == "fit" else [data, data]
    assert "destroy" in refusal(capsys, command, *inputs, "--out", book)
    assert book.read_bytes() == before


@pytest.mark.parametrize("name", ["loss", "plain"])
def test_run_on_a_function_in_jax_or_numpy(name, model, capsys):
    main(
        ["run", f"{model}:{name}", "--lower", "-5,-5", "--upper", "5", "--json", "--solver", "esta"]
    )
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed["x"], [1, -2], atol=1e-6)
    assert (printed["grad_norm"] is None) == (name == "plain")


def test_an_error_in_the_users_file_shows_their_line(model, capsys):
    message = refusal(capsys, "run", f"{model}:broken", "--lower", "0", "--upper", "1")
    assert "model.py, line 7: NameError" in message and "return x[0] + undefined" in message
    assert "Traceback" not in message
    model.with_name("typo.py").write_text("\ndef f(x)\n")
    assert "typo.py, line 2: SyntaxError" in refusal(capsys, "run", f"{model.parent}/typo.py:f")
    assert "needs --lower and --upper" in refusal(capsys, "run", f"{model}:loss")
    assert "--upper has 2" in refusal(
        capsys, "run", f"{model}:loss", "--lower", "0,0,0", "--upper", "1,1"
    )


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("Misra1a", "p['b1'] * (1 - jnp.exp(-p['b2'] * x))"),
        ("Chwirut2", "np.exp(-p['b1'] * x) / (p['b2'] + p['b3'] * x)"),
        ("Rat43", "p['b1'] / (1 + jnp.exp(p['b2'] - p['b3'] * x)) ** (1 / p['b4'])"),
    ],
)
@pytest.mark.thorough
def test_fit_gives_nists_certified_values(name, formula, nist_folder, tmp_path, capsys):
    data = nist.load(nist_folder, name)
    text = (nist_folder / f"{name}.dat").read_text()
    deviations = np.array(re.findall(r"^ *b\d+ *=.* (\S+) *$", text, re.M), float)
    (tmp_path / "m.py").write_text(f"{MODEL}def curve(x, p): return {formula}")
    table = np.column_stack(data.args[:0:-1])
    np.savetxt(tmp_path / "d.csv", table, delimiter=",", header="y,x", comments="")
    bounds = [f"--param=b{i + 1}=0:{high}" for i, high in enumerate(data.upper)]
    main(["fit", f"{tmp_path}/m.py:curve", f"{tmp_path}/d.csv", *bounds, "--json", "--trials", "1"])
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(list(printed["parameters"].values()), data.certified_x, rtol=1e-7)
    np.testing.assert_allclose(list(printed["standard_errors"].values()), deviations, rtol=1e-5)


def test_fit_says_what_the_data_do_not_determine(model, tmp_path, capsys):
    x, y, sigma = (
        np.arange(5.0),
        np.array([1.1, 2.9, 5.2, 6.8, 9.1]),
        np.array([1, 1, 2, 2, 4]) / 10,
    )
    np.savetxt(tmp_path / "d.txt", np.column_stack([x, y, sigma]), header="t v s", footer="by Jo")
    params = [f"--param={one}" for one in ("a=1:3", "b=0.5:3", "c=-5:5", "=cmd=2")]
    files = ["--out", f"{tmp_path}/out.csv", "--plot", f"{tmp_path}/fit.png"]
    options = ["--sigma", "S", "--trials", "1", "--solver", "esta"]
    main(["fit", f"{model}:line", f"{tmp_path}/d.txt", *params, *options, *files])
    printed = capsys.readouterr()
    assert "v against t, 5 rows" in printed.out
    assert re.search("d.txt, line 7 .*left out", printed.err)
    a, b, c, fixed = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))[1:]
    expected, covariance = np.polyfit(x, y, 1, w=1 / sigma, cov="unscaled")
    np.testing.assert_allclose([float(a[1]) * float(b[1]), float(c[1])], expected, rtol=1e-6)
    assert float(c[2]) == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-5)
    assert a[3] == b[3] == "not determined by the data"
    assert (fixed[0], fixed[3]) == ("'=cmd", "fixed")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_a_name_is_printed_whatever_the_locale(tmp_path):
    (tmp_path / "a.csv").write_text("name,x,y\nA,0,0\nB,4,0\nC,0,3\n")
    (tmp_path / "d.csv").write_bytes("from,to,distance\nЖ,A,5\nЖ,B,3\nЖ,C,4\n".encode())
    arguments = ["locate", tmp_path / "a.csv", tmp_path / "d.csv", "--solver", "esta"]
    settings = {"PYTHONIOENCODING": "ascii", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "esta_jax", *arguments]
    printed = subprocess.check_output(command, env=os.environ | settings)
    name, x, y, _ = printed.decode().splitlines()[1].split(",")
    assert (name, float(x), float(y)) == ("Ж", pytest.approx(4), pytest.approx(3))


@pytest.mark.thorough
def test_locate_names_the_sensors_that_are_not_fixed(tmp_path, capsys):
    places = {
        "A": (0, 0),
        "B": (40, 0),
        "C": (0, 30),
        "=s": (10, 8),
        "t": (25, 20),
        "flip": (9, 30),
    }
    places |= {"lost": (1, 1), "lost too": (2, 2)}
    pairs = [("=s", "A"), ("B", "=s"), ("=s", "C"), ("t", "=s"), ("t", "B"), ("t", "C"), ("A", "B")]
    pairs += [("flip", "t"), ("flip", "A"), ("lost", "lost too")]
    far = np.array([5e5, 4e6])
    anchors = [f"{name};{far[0] + places[name][0]};{far[1] + places[name][1]}" for name in "ABC"]
    rows = [f"{a},{b},{np.linalg.norm(np.subtract(places[a], places[b]))}" for a, b in pairs]
    rows.append(f"Total,,{sum(float(row.split(',')[2]) for row in rows):.2f}")
    files = tmp_path / "anchors.csv", tmp_path / "distances.csv"
    files[0].write_text("\n".join(["Name;X;Y", *anchors]))
    files[1].write_text("\n".join(["from,to,distance", *rows]))
    main(["locate", *map(str, files), "--plot", f"{tmp_path}/map.svg"])
    printed = capsys.readouterr()
    found = {row[0]: row[1:] for row in csv.reader(io.StringIO(printed.out))}
    for name in ("'=s", "t"):
        place = np.array(found[name][:2], float) - far
        np.testing.assert_allclose(place, places[name.lstrip("'")], atol=1e-6)
    assert [row[2] for row in found.values()] == ["fixed", "yes", "yes", "no", "no", "no"]
    assert "other positions for: flip\n" in printed.err and "from: lost, lost too\n" in printed.err
    assert re.search("distances.csv, line 12 .*left out", printed.err)

    assert "would destroy" in refusal(capsys, "locate", *files, "--out", files[0])
    for row, message in (("t,B,-1", "negative"), ("t,t,1", "same point"), ("t,b,1", "'B'")):
        files[1].write_text(f"from,to,distance\nt,A,1\n{row}")
        assert re.search(f"line 3, column .*{message}", refusal(capsys, "locate", *files))


@pytest.mark.parametrize(
    ("third_anchor", "edges", "expected"),
    [
        ((0, 1), [(0, 2), (0, 3), (0, 4), (1, 0), (1, 2), (1, 3)], [True, True]),
        ((2, 0), [(0, 2), (0, 3), (0, 4), (1, 0), (1, 2), (1, 3)], [False, False]),
        ((0, 1), [(0, 2), (0, 3), (1, 2), (1, 3), (0, 1)], [False, False]),
        ((0, 1), [(0, 2), (0, 3), (0, 4), (1, 0), (0, 1), (1, 0)], [True, False]),
    ],
    ids=["fixed", "anchors in a line", "a pair that flips together", "repeats add nothing"],
)
def test_rigidity(third_anchor, edges, expected):
    points = np.array([(0.3, 0.4), (0.8, 0.7), (0, 0), (1, 0), third_anchor])
    assert fixed_at(points, 2, edges) == expected


def fixed_at(points, sensors, edges, noise=0.0):
    points, edges = np.array(points, float), np.array(edges)
    distances = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    distances += noise * (-1) ** np.arange(len(edges))
    return are_fixed(points[None], sensors, edges, distances).tolist()


@pytest.mark.parametrize(("bend", "is_fixed"), [(0.01, False), (3, True)])
def test_a_mirror_image_within_the_noise_is_another_position(bend, is_fixed):
    in_space = [(3, 4, 5), (0, 0, 0), (10, 0, bend), (0, 10, 0), (10, 10, 0)]
    assert fixed_at(in_space, 1, [(0, i) for i in range(1, 5)], 0.01) == [is_fixed]

    hinge, flap = [(0, 10), (10, 10 + bend), (20, 10)], [(4, 15), (9, 18), (15, 16), (12, 21)]
    points = [*hinge, *flap, (0, 0), (20, 0), (10, 3), (5, -5)]
    edges = [(i, anchor) for i in range(3) for anchor in range(7, 11)]
    edges += [(i, j) for i in range(3, 7) for j in range(i)]
    assert fixed_at(points, 7, edges, 0.03) == [True] * 3 + [is_fixed] * 4


def test_locate_doubts_a_sensor_beside_anchors_nearly_in_a_line(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("name,x,y\nA,0,0\nB,10,0.02\nC,20,0\n")
    rows = "".join(f"a;=3+3,{to},{d}\n" for to, d in zip("ABC", (9.99, 6.34, 13.41), strict=True))
    (tmp_path / "d.csv").write_text(f"from,to,distance\n{rows}")
    main(["locate", f"{tmp_path}/a.csv", f"{tmp_path}/d.csv", "--trials=1", "--solver=esta"])
    line = capsys.readouterr().out.splitlines()[1]
    assert line.endswith(",no") and ";=" not in line


@pytest.mark.thorough
def test_fit_takes_counts_and_gives_intervals(tmp_path, capsys):
    (tmp_path / "flat.py").write_text("def curve(x, p):\n    return p['rate'] + 0 * x\n")
    (tmp_path / "counts.csv").write_text("x,y\n1,3\n2,0\n3,5\n4,2\n")
    call = ["fit", f"{tmp_path}/flat.py:curve", f"{tmp_path}/counts.csv", "--param", "rate=0:99"]
    call += ["--loss", "poisson", "--intervals", "0.95", "--trials", "1"]
    assert main([*call, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(report["standard_errors"]["rate"], 10**0.5 / 4)
    means = 4 * np.array([report["lower"]["rate"], report["upper"]["rate"]])
    np.testing.assert_allclose(2 * (means - 10 - 10 * np.log(means / 10)), 3.84146, 1e-4)
    assert main([*call, "--out", f"{tmp_path}/out.csv"]) == 0
    assert re.search(r"95% interval.*Deviance", capsys.readouterr().out, re.DOTALL)
    assert "standard_error,lower,upper,note" in (tmp_path / "out.csv").read_text()
