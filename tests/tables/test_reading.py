"""Tables with names, units and totals, as `fit` and `locate` read them."""

import csv
import io
import itertools
import re

import pytest

from esta_jax.surveys.survey import read_survey
from esta_jax.tables.observations import read_observations

X, Y = [1.5, 4.25, 10, 15], [120, 561, 1000, 1500]
SAMPLES = "name,x,y\nA,1.5,120\nB,4.25,561\nC,10,1000\nD,15,1500\n"
ANCHORS = "name,x,y\nA,0.5,0\nB,40,1\nC,2,30\n"
PLACES = [[0.5, 0], [40, 1], [2, 30]]
DISTANCES = "from,to,distance\ns,A,12.5\ns,B,31\ns,C,23.25\n"
NAMES = {
    "spaces": ["Mast north", "Old mill road", "Zoë", "Le Puy"],
    "digits": ["Site 1", "Site 2", "Site 3", "Site 4"],
    "commas": ["Smith, J", "Hall 2, west", "Tor, Süd", "Lee, A"],
    "numbers": ["101", "007", "12", "5"],
    "mixed": ["#1", "2b", "3 4", "O'Neil"],
}


@pytest.fixture
def observed(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(saved_as))
        return read_observations(tmp_path / "data.csv", **options)

    return read


@pytest.fixture
def surveyed(tmp_path):
    def read(anchors=ANCHORS, distances=DISTANCES, saved_as="utf-8", **options):
        (tmp_path / "anchors.csv").write_bytes(anchors.encode(saved_as))
        (tmp_path / "distances.csv").write_bytes(distances.encode(saved_as))
        return read_survey(tmp_path / "anchors.csv", tmp_path / "distances.csv", **options)

    return read


def noted(result, remark):
    return [int(line) for line in re.findall(rf"line (\d+) .*{remark}", "\n".join(result.notes))]


def savings(headers, rows):
    """The table by each delimiter and decimal mark, mirrored or not, under each header."""
    styles = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("aligned", ".")]
    for (delimiter, mark), header, is_turned in itertools.product(styles, headers, (False, True)):
        cells = [[c if isinstance(c, str) else str(c).replace(".", mark) for c in r] for r in rows]
        table = [header, *cells] if header else cells
        table = [[*row[1:], row[0]] for row in table] if is_turned else table
        if delimiter == "aligned":
            yield "\n".join("".join(cell.ljust(17) for cell in row) for row in table)
        else:
            text = io.StringIO()
            csv.writer(text, delimiter=delimiter).writerows(table)
            yield text.getvalue()


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_fit_reads_a_table_with_names(names, observed):
    headers = [["name", "x", "y"], ["Sample ID", "time (s)", "signal"]]
    headers += [["who", "t", "v"], None] * names[1][0].isalpha()
    for text in savings(headers, list(zip(names, X, Y, strict=True))):
        data = observed(text)
        assert (data.x.tolist(), data.y.tolist()) == (X, Y), text


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_locate_reads_tables_with_names(names, surveyed):
    *anchors, sensor = names
    places = [[name, *place] for name, place in zip(anchors, PLACES, strict=True)]
    lengths = [[d, sensor, name] for d, name in zip([12.5, 31, 23.25], anchors, strict=True)]
    anchor_headers = [["name", "x", "y"], ["Mark", "X (m)", "Y (m)"], ["pt", "east", "north"], None]
    anchor_texts = list(savings(anchor_headers, places))
    distance_headers = [["distance", "from", "to"], ["metres", "end a", "end b"], None]
    for texts in zip(anchor_texts, itertools.cycle(savings(distance_headers, lengths))):
        survey = surveyed(*texts)
        assert (survey.sensors, survey.anchors.tolist()) == ([sensor], PLACES), texts
        assert survey.distances.tolist() == [12.5, 31, 23.25], texts
        assert survey.edges.tolist() == [[0, 1], [0, 2], [0, 3]], texts


@pytest.mark.parametrize(
    "text",
    [
        ",t,v\n0,1.5,3\n1,2,4\n",
        '"x" "y"\n"1" 1.5 3\n"2" 2 4\n',
        "x\ty\nSite 1\t1.5\t3\nSite 2\t2\t4\n",
        "x,y,\n1.5,3,A\n2,4,\n",
        "x y note\n1.5 3\n2 4 late\n",
        "x y note\n1.5 3\n2 4\n",
        "1.5;3;\n2;4;late\n",
        'name,x,y\n"Old\nmill, 2nd",1.5,3\n"5"" pipe",2,4\n',
        "Device: AB12\0\0\0\nx,y\n1.5,3\n2,4\n",
        "name,x,y\nA\0\0,1.5\0,3\nB,2,4" + "\0" * 200_000,
        "Range,400,412\n\nname,x,y\nA,1.5,3\nB,2,4\n",
        "Parameter,Min,Max\nRange,400,412\nGain,1,4\n\nt,v\n1.5,3\n2,4\n",
        "x,y\ns,m\n1.5,3\n\nx,y\ns,m\n2,4\n",
        "Y,1.5,3\nN,2,4\n",
        "run,x,y,outlier\n0,1.5,3,Y\n1,2,4,N\n",
        "site,name,x,y\nN,A,1.5,3\nN,B,2,4\nAll,Total,3.5,7\n",
        "type,t,v\nBlank,1.5,3\nSample,2,4\n",
        "Sample,1.5,3\nSample,2,4\n",
        "Site 1, 1.5, 3\nSite 2, 2, 4\n",
        "t,\tv\n1.5,\t3\n2,\t4\n",
        "| name | x | y |\n|---|--:|--:|\n| A 1 | 1.5 | 3 |\n| B | 2 | 4 |\n",
        "name,2020,2021\nA,1.5,3\nB,2,4\n",
        "Y (m),X [s]\n3,1.5\n4,2\n",
        "time,x (m)\n1.5,3\n2,4\n",
        "time,error\n1.5,3\n2,4\n",
        "x,y\n1.5,3\n# paused\nx,y\n2,4\nSource: our lab\n",
        "name,x,y,kind\nA,1.5,3,mean\nB,2,4,mean\n",
        "x,y\n\uff11\uff0e\uff15,\uff13\n\uff0b\uff12,\uff14\n",
        "\uff58\uff0c\uff59\n\uff11\uff0e\uff15\uff0c3\n2\uff0c4\n",
        "x\u3000y\n1.5\u30003\n2\u30004\n",
        "x,y\n\u0661\u066b\u0665,\u0969\n2,40e\u20131\n",
    ],
    ids=lambda text: text[:40].replace("\0", "0"),
)
def test_layouts_and_digits(text, observed):
    data = observed(text)
    assert (data.x.tolist(), data.y.tolist()) == ([1.5, 2], [3, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,10²\n2,3\n", "line 2, column 2.*not a number"),
        ("x,y\n1 s,5 m\n2,3\n", "line 2, column 1.*not a number"),
        ("x,y\nn/a,n/a\n2,3\n", "line 2, column 1.*not a number"),
        ("sample,t,v\nA,lost,lost\nB,2,3\nC,3,4\n", "line 2, column 2.*not a number"),
        ("name x y\nSite 1 2 3\n", "line 2.*quotation marks"),
        ("x,y\n1,2\n3;4\n", "line 3, column 1"),
        ("name,x,y\nSmith, J,1.5,3\nLee,2,4\n", "line 2.*quotation marks"),
        ("x  y  err\n1  2  0.1\n2     0.1\n3  6  0.1\n", "line 3: a value is missing"),
        ("name\tx\ty\nA\t1\t2\t0.1\nB\t2\t4\t0.1\n", "line 2.*past the last"),
        ('"x","y"\n"1.5","2","0.1"\n"2.5","4","0.1"\n', "line 2.*past the last"),
        ("x y err\n1 2 0.1\n3 6 0.1\n4 0.1\n", "line 4: a value is missing"),
        ("x y err note\n1 0.1 late\n2 4 0.1 ok\n3 6 0.1\n", "line 2: a value is missing"),
        ("Sample ID x y err\nA 1 2 0.1\nB 2 4 0.1\n", "line 2: a value is missing"),
        ('name,x,y\nA,1,2\n",2,4\n",3,6\nB,4,8\n",5,10\n",6,12\n', "line 3.*ditto"),
        ('x;y;name\n1;2;A\n2;4;"\n3;6;B\n', "line 3.*ditto"),
        ('name,site,x,y,err\nA,B,1,2,0.1\n",",2,4,0.1\n', "line 3.*ditto"),
        ("x,y,note\n1,900,ok\n2,1,250\n3,950,\n", "line 3: is '1,250' one number"),
        ("x,y,lot\n1,900,n/a\n2,1,250\n3,950,none\n", "line 3: is '1,250' one number"),
        ("x,y,note\n1.5,900\n2.5,1,250.5\n3.5,950\n", "line 3: is '1,250.5' one number"),
        ("x,y,err,note\n1.5,9,0.1,ok\n2.5,9,5,0.1\n3.5,8,0.1,ok\n", "line 3: is '9,5' one"),
        ("x y note\n1.5 900 ok\n2.5 1 250\n3.5 950 ok\n", "line 3: is '1 250' one number"),
        ("0,1\n0.5,1.5\n1,2.5\n", "line 1.*--no-header or --header"),
        ("sample,2020,2021\nA,1.5,3\nB,2,4\n", "line 1.*--no-header or --header"),
        (",0,1\n0,5,7\n1,6,9\n", "line 1.*--no-header or --header"),
        ("A,1,2\nname,x,y\nZ,3,4\n", "line 2, column 2.*not a number"),
        ("x,y\n1,2\n2,4\n\nrun 2,repeat\n3,6\n4,8\n", "line 5, column 1.*not a number"),
        ("t,v\n1,2\n2,4\n\nf,a,b\n3,6,1\n4,8,1\n", "line 5: another table"),
        (SAMPLES.replace("B,", "# B,"), "line 3.*data, or a comment"),
        (SAMPLES + "Elm,20,\n\nMode,Abs\nScans,16\n", "line 6, column 3.*missing"),
        ("x,y\n1,(3.5)\n2,4\n", "line 2, column 2.*minus sign"),
    ],
)
def test_what_may_be_a_measurement_is_refused_by_its_line(text, message, observed):
    with pytest.raises(ValueError, match=message):
        observed(text)


@pytest.mark.parametrize("header", ["name,x,y", "who,time,signal"])
@pytest.mark.parametrize(
    "units", [",s,mV", "-,[h],(a.u.)", "Unit,°C,1", "text,1/s,µg/L", ",d,eggs"]
)
def test_a_row_of_units_is_left_out(header, units, observed):
    data = observed(SAMPLES.replace("name,x,y", f"{header}\n{units}"))
    assert (data.x.tolist(), data.y.tolist(), noted(data, "units")) == (X, Y, [2])
    assert data.y_name == header.split(",")[-1]


@pytest.mark.parametrize(
    "foot",
    [
        "Total,30.75,3181",
        "GRAND TOTAL:,30.8,3181",
        "Total,,3181",
        "Summe,30.75,3181",
        "合計,30.75,3181",
        "Total of 2024,30.75,3181",
        "Moyenne,7.69,795",
        "Mean (n = 4),7.6875,795.25\nSum,30.75,3181",
    ],
)
def test_a_summary_is_left_out_with_a_note(foot, observed):
    data = observed(SAMPLES + foot)
    assert (data.x.tolist(), data.y.tolist()) == (X, Y)
    assert noted(data, "left out") == list(range(6, 7 + foot.count("\n")))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (SAMPLES + "Total,31.75,3000", 6),
        (SAMPLES + "Total,7.69,795", 6),
        (SAMPLES + "Subtotal,30.75,3181", 6),
        (SAMPLES + "Max,15,1500", 6),
        (SAMPLES + "n,4,4", 6),
        (SAMPLES.replace("A,", "Total,") + "Total,30.75,3181", 6),
        ("id,x,y\n1,2,3\n2,4,5\n\nRange,400,412", 5),
        (SAMPLES + "Mean,7.69,795\nStd. dev.,6.03,591.4", 7),
        (SAMPLES + "Total,30.75,3181\nSpread,13.5,1380", 6),
        (SAMPLES + ",30.75,3181", 6),
        (SAMPLES + ",7.69,795", 6),
        (SAMPLES + "Kokku,30.75,3181", 6),
        (SAMPLES.replace("C,", "North total,5.75,681\nC,") + "South total,25,2500", 4),
        (SAMPLES.replace("C,", "Mean,2.875,340.5\nC,") + "Mean,12.5,1250", 4),
        (SAMPLES.replace("A,", "Total,30.75,3181\nA,"), 2),
        (SAMPLES.replace("A,", "North total,5.75,681\nA,").replace("C,", "Sum,25,2500\nC,"), 2),
        ("x,y\n1.5,120\n4.25,561\n10,1000\nSD,440", 5),
    ],
)
def test_any_other_summary_is_refused(text, line, observed):
    with pytest.raises(ValueError, match=f"line {line}: .*summary"):
        observed(text)


@pytest.mark.parametrize(
    "words",
    [
        "N N N N Y N N N N",
        "Y Y Y Y Y Y Y Y N",
        "min max min max min max min max min",
        "total free total free total free total free total",
        "mean mean mean mean mean mean mean mean mean",
        "good good good good poor average good good good",
        "Ann Max Bo Di Ed Flo Gus Hal Mean_Creek",
    ],
)
def test_flags_and_names_like_summaries_are_data(words, observed):
    y = [3, 5, 4, 9, 40, 9, 15, 14, 15]
    rows = [f"{i // 3},{y[i]},{word}" for i, word in enumerate(words.split())]
    data = observed("\n".join(["x,y,kind", *rows]))
    assert (data.y.tolist(), data.notes) == (y, ())


def test_a_total_may_stand_in_place_of_x_and_small_sums_are_chance(observed):
    assert observed("x,y\n1,2\n2,4\n3,6\nTotal,12\n").x.tolist() == [1, 2, 3]
    assert observed("x,y\n1,2\n2,4\n3,6\n6,12\n").x.tolist() == [1, 2, 3, 6]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,1,2\n1.5,9,3\n2,9,4\n", {"xs": ["time"], "ys": ["2"]}),
        ("time,1,2\ns,V,V\n1.5,9,3\n2,9,4\n", {"xs": ["time"], "ys": ["2"]}),
        ("time,10,20\n1.5,9,3\n2,9,4\n", {"xs": ["time"], "ys": ["3"]}),
        ("time,1,2\n9,1.5,3\n9,2,4\n", {"xs": ["1"], "ys": ["2"], "has_header": True}),
        ("400,500,600\n9,1.5,3\n9,2,4\n", {"xs": ["500"], "ys": ["600"]}),
        ("0,1\n1.5,3\n2,4\n", {"has_header": True}),
        ("t,V\n1.5,3\n2,4\n\nf,Zr,Zi\n1,2,3\n4,5,6\n", {"xs": ["t"], "ys": ["V"]}),
        ("t,V\n1.5,3\n2,4\n\nSweep\nf,Z\nHz,ohm\n1,2\n4,5\n", {"xs": ["t"], "ys": ["V"]}),
        ("t,V\n1,2\n4,5\n\nf,Zr,Zi\n1.5,9,3\n2,9,4\n", {"xs": ["f"], "ys": ["Zi"]}),
    ],
)
def test_the_options_choose_the_header_and_the_table(text, options, observed):
    data = observed(text, **options)
    assert (data.x.tolist(), data.y.tolist()) == ([1.5, 2], [3, 4])


def test_a_first_row_is_not_dropped_on_a_guess(observed):
    assert observed("0,1\n0.5,2\n", has_header=False).y.tolist() == [1, 2]
    assert observed("0,1\n0,1\n0.5,2\n", has_header=True).y.tolist() == [1, 2]
    assert observed("0,1\n1,3\n").y.tolist() == [1, 3]
    rows, columns = "Blank,0,0.1\n101,1,2\n102,2,4\n", {"xs": ["2"], "ys": ["3"]}
    assert observed(f"who,t,v\n{rows}", **columns).x.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="line 1: is this data"):
        observed(rows, **columns)
    with pytest.raises(ValueError, match="line 5: another table"):
        observed("t (s),V\n1,2\n2,4\n\nt (ms),V\n3,6\n4,8\n", xs=["t"], ys=["V"])


def test_replicates_share_x_and_have_one_sigma_or_their_own(observed):
    text = "x,a,b,sa,sb\n1,10,11,1,2\n2,20,21,3,4\n"
    data = observed(text, ys=["a", "b"], sigmas=["sa", "sb"])
    assert (data.x.tolist(), data.y.tolist()) == ([1, 1, 2, 2], [10, 11, 20, 21])
    assert data.sigma.tolist() == [1, 2, 3, 4]
    assert observed(text, ys=["a", "b"], sigmas=["sb"]).sigma.tolist() == [2, 2, 4, 4]
    with pytest.raises(ValueError, match="one --sigma for each"):
        observed(text, ys=["a"], sigmas=["sa", "sb"])


@pytest.mark.parametrize("foot", ["Total,,66.75", "Total,all,66.75", "Mean,-,22.25"])
def test_locate_leaves_out_units_and_summaries(foot, surveyed):
    anchors = ANCHORS.replace("A,", ",m,m\nA,") + "Average,14.17,10.33\n"
    survey = surveyed(anchors, DISTANCES.replace("s,A", ",,m\ns,A") + foot)
    assert (survey.sensors, survey.anchors.tolist()) == (["s"], PLACES)
    assert (survey.distances.tolist(), noted(survey, "left out")) == ([12.5, 31, 23.25], [2, 6] * 2)


def test_points_named_like_summaries_are_kept(surveyed):
    distances = DISTANCES.replace("s,", "Mean,") + "Mean,Total,66.75\n"
    survey = surveyed(ANCHORS + "Total,42.5,31\n", distances)
    assert (survey.sensors, survey.notes) == (["Mean"], ())
    assert (len(survey.anchors), len(survey.edges)) == (4, 4)


def test_an_anchor_is_found_under_another_form_of_its_name(surveyed):
    survey = surveyed(ANCHORS.replace("A", "\uff21\uff11"), DISTANCES.replace("A", "A1"))
    assert survey.sensors == ["s"]
    with pytest.raises(ValueError, match=r"line 2.*'7' the same as '007'"):
        surveyed(ANCHORS.replace("A", "007"), DISTANCES.replace("A", "7"))
    assert "no distance is measured to 'Ä'" in surveyed(ANCHORS.replace("A", "Ä")).notes[0]


@pytest.mark.parametrize("slip", ["Old mill.", "OLD MILL", "Oldmill", "Old_mill", "Öld-mill"])
def test_a_slip_in_a_name_is_refused_with_both_spellings(slip, surveyed):
    distances = DISTANCES.replace("A", "Old mill") + f"t,{slip},5\n"
    with pytest.raises(ValueError, match=f"line 5.*'{slip}' the same as 'Old mill'"):
        surveyed(ANCHORS.replace("A", "Old mill"), distances)


def test_names_that_differ_by_design_are_kept_and_a_ditto_mark_is_none(surveyed):
    names = ["1.1", "11", "1-1", "P1", "P1'", "S+", "S-"]
    distances = "from,to,distance\n" + "".join(f"{name},A,1.5\n" for name in names)
    assert surveyed(ANCHORS, distances).sensors == names
    with pytest.raises(ValueError, match=r"line 5, column 1.*Write it out"):
        surveyed(ANCHORS, DISTANCES + '"""",A,12\n')


@pytest.mark.parametrize(
    ("axes", "distance", "is_refused"),
    [
        ("x (m),y (m)", "distance (ft)", True),
        ("x [km],y [km]", "distance in metres", True),
        ("x_m,y_m", "dist_cm", True),
        ("x (m),y (ft)", "distance", True),
        ("x,y\n,m,m", "distance\n,,in", True),
        ("x (m),y/m", "Distance in Meters", False),
        ("x (UTM),y (UTM)", "distance (m)", False),
    ],
)
def test_coordinates_and_distances_need_one_unit(axes, distance, is_refused, surveyed):
    texts = ANCHORS.replace("x,y", axes), DISTANCES.replace("distance", distance)
    if is_refused:
        with pytest.raises(ValueError, match=r"column 3.*one unit"):
            surveyed(*texts)
    else:
        assert surveyed(*texts).anchors.tolist() == PLACES


def test_the_distances_show_which_column_names_the_anchors(surveyed):
    anchors = ",id,name,y,x\n0,A,Tower,0,0.5\n1,B,Mill,1,40\n2,C,Gate,30,2\n"
    survey = surveyed(anchors, ",source,target,length\n0,s,A,12.5\n1,s,B,31\n2,s,C,23.25\n")
    assert (survey.sensors, survey.anchors.tolist()) == (["s"], PLACES)
    assert surveyed("name,x (m),y (m),height (m)\nA,1,2,3\n").anchors.tolist() == [[1, 2, 3]]


def test_columns_that_are_taken_by_their_order_are_noted(observed, surveyed):
    data = observed(SAMPLES.replace("x,y", "t,v"))
    assert "x is column 't' and y is 'v'" in data.notes[0]
    survey = surveyed(ANCHORS.replace("x,y", "north,east"))
    assert "x, y are the columns 'north', 'east'" in survey.notes[0]


@pytest.mark.parametrize("value", ["", "n/a", "about 12"])
def test_a_faulty_first_distance_is_not_taken_for_the_header(value, surveyed):
    with pytest.raises(ValueError, match="line 2, column 1"):
        surveyed(distances=f"metres,a,b\n{value},s,A\n31,s,B\n23.25,s,C\n")


def test_an_encoding_is_named_or_its_guess_is_noted(surveyed):
    distances = DISTANCES.replace("s,", "Жук,")
    assert surveyed(ANCHORS, distances, "cp1251", encoding="cp1251").sensors == ["Жук"]
    assert surveyed(ANCHORS, distances, "utf-8", encoding="cp1251").sensors == ["Жук"]
    assert surveyed(ANCHORS, distances, "utf-16-be", encoding="UTF-16BE").sensors == ["Жук"]
    assert "--encoding" in surveyed(ANCHORS, distances, "cp1251").notes[0]
