"""A file gives the table that its author meant, or an error that names the row and the flag."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import bqr_jax as bqr
from bqr_jax.cli import inputs
from bqr_jax.cli.parser import build_parser
from bqr_jax.cli.reading import wanted
from bqr_jax.data.design import build_design
from bqr_jax.storage.writing import write_csv

CLEAN = """y,n,town name,day
1234.5,3,Zürich,2024-01-31
-0.25,12000,Oslo,2024-02-01
7.125,5,São Paulo,2023-12-05
"""
EXPECTED = {
    "y": [1234.5, -0.25, 7.125],
    "n": [3, 12000, 5],
    "town name": ["Zürich", "Oslo", "São Paulo"],
    "day": list(pd.to_datetime(["2024-01-31", "2024-02-01", "2023-12-05"])),
}
GERMAN = """y;n;town name;day
1.234,5;3;Zürich;31.01.2024
-0,25;12.000;Oslo;01.02.2024
7,125;5;São Paulo;05.12.2023
"""
AMERICAN = """y, n, town name, day
"1,234.5", 3, "Zürich", 1/31/2024
\u22120.25, "12,000", Oslo, 2/1/2024
7.125, 5.0, São Paulo , 12/5/2023
"""
TOWNS = ["Москва", "Тула"]
# Holds a workbook in the binary format, which no maintained library writes.
FILES = Path(__file__).parent / "files"


def read_table(path, wanted=None, **flags):
    options = build_parser().parse_args(["fit", str(path), "y ~ 1"])
    vars(options).update({k: list(x) if isinstance(x, tuple) else x for k, x in flags.items()})
    return inputs.table(options, wanted or (lambda names: dict.fromkeys(names, "any")))


@pytest.fixture
def read(tmp_path):
    def read(content, formula=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, formula and wanted.to_fit(formula), **options)

    return read


def saved(method, frame=None, **options):
    frame = pd.DataFrame(EXPECTED) if frame is None else frame
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def workbook(**sheets):
    """The least that an xlsx file holds."""

    def cell(value):
        if str(value).startswith("#"):
            return f'<c t="e"><v>{value}</v></c>'
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        if isinstance(value, pd.Timestamp):
            return f'<c t="d"><v>{value.isoformat()}</v></c>'
        return "<c/>" if value is None else f"<c><v>{value}</v></c>"

    def links(**targets):
        kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
        each = (
            f'<Relationship Id="{k}" Type="{kind}{t}" Target="{p}"/>'
            for k, (t, p) in targets.items()
        )
        return f"<Relationships>{''.join(each)}</Relationships>"

    listed = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
    parts = {
        "_rels/.rels": links(book=("officeDocument", "xl/workbook.xml")),
        "xl/workbook.xml": f"<workbook><sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": links(
            **{n: ("worksheet", f"worksheets/{n}.xml") for n in sheets}
        ),
    }
    for name, rows in sheets.items():
        cells = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        parts[f"xl/worksheets/{name}.xml"] = (
            f"<worksheet><sheetData>{cells}</sheetData></worksheet>"
        )
    return zipped(**parts)


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    member = tarfile.TarInfo("table.csv")
    member.size = len(content)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


ROWS = [list(EXPECTED), *map(list, zip(*EXPECTED.values(), strict=True))]
FORMS = {
    "clean": lambda: CLEAN,
    "mark": lambda: CLEAN.encode("utf-8-sig"),
    "utf-16": lambda: CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda: CLEAN.encode("utf-16-be"),
    "decomposed": lambda: unicodedata.normalize("NFD", CLEAN),
    "old Mac": lambda: CLEAN.replace("\n", "\r"),
    "German": lambda: GERMAN,
    "French": lambda: GERMAN.replace("1.234", "1\u202f234").replace("12.000", "12\xa0000"),
    "American": lambda: AMERICAN,
    "month names": lambda: CLEAN.replace("2024-01-31", "31 Jan 2024"),
    "zones": lambda: (
        CLEAN.replace("-31", "-31T05:30+05:30").replace("2-01", "2-01 00:00Z")
    ).replace("12-05", "12-04T20:00:00-0400"),
    "separator line": lambda: "sep=|\n" + CLEAN.replace(",", "|"),
    "no-break space": lambda: CLEAN.replace("o P", "o\xa0P"),
    "spaces": lambda: CLEAN.replace(",", " ,\xa0"),
    "title": lambda: 'Survey, wave 2\n"Two\nlines"\nExported,2024-05-01\n\n' + CLEAN,
    "group names": lambda: "Money,,Place,\n" + CLEAN,
    "empty rows": lambda: CLEAN.replace("\n-", "\n\n  \n,,,\n-") + ",,,\n\n",
    "empty columns": lambda: "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "separator after data": lambda: CLEAN.replace("\n", ",\n").replace("day,", "day"),
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "zstd": lambda: pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": lambda: zipped(table=CLEAN),
    "zip from a Mac": lambda: zipped(**{"a/t.csv": CLEAN, "a/.DS_Store": "", "__MACOSX/._t": ""}),
    "gzipped workbook": lambda: gzip.compress(workbook(data=ROWS)),
    "utf-32": lambda: CLEAN.encode("utf-32"),
    "null after a value": lambda: CLEAN.replace("Oslo", "Oslo\0"),
    "tar": lambda: tarred(CLEAN.encode()),
    "xlsx": lambda: workbook(empty=[], data=ROWS),
    "xlsx with a title": lambda: workbook(data=[["Survey"], [], *([None, *row] for row in ROWS)]),
    "xlsx of text": lambda: workbook(data=[line.split(";") for line in GERMAN.splitlines()]),
    "xls": lambda: (FILES / "table.xls").read_bytes(),
    "parquet": lambda: saved("to_parquet"),
    "parquet with an index": lambda: saved("to_parquet", pd.DataFrame(EXPECTED).set_index("y")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    assert read(FORMS[form]()).to_dict("list") == EXPECTED


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(saved("to_parquet"))))
    assert read_table("-").to_dict("list") == EXPECTED


def test_a_supposed_code_page_is_announced(read):
    with pytest.warns(bqr.DataWarning, match="Windows-1252.*'Zürich' in row 2.*--encoding"):
        assert read(GERMAN.encode("cp1252")).to_dict("list") == EXPECTED


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_short_files_with_accents(read, encoding):
    names = "Zürich é Ñ Île CAFÉ ÅÄÖ Århus Hyvää JOÃO Größe Œuvre Škoda L\u2019Haÿ € µg/m³ °C ½"
    for name in names.split():
        assert read(f"y,{name}\n1,2".encode(encoding)).to_dict("list") == {"y": [1], name: [2]}
        assert read(f"y;t\r\n1,5;{name}\r\n".encode(encoding)).t.tolist() == [name]


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_come_late(read, encoding):
    assert (
        read(("y,t\n" + "1,Oslo\n" * 200_000 + "2,Ålesund").encode(encoding)).t.iloc[-1]
        == "Ålesund"
    )


@pytest.mark.parametrize("encoding", ["cp1251", "shift-jis"])
def test_another_code_page_is_shown_and_can_be_named(read, encoding):
    content = "y,x\n{},1\n{},2\n".format(*TOWNS).encode(encoding)
    with pytest.warns(bqr.DataWarning, match="Windows-1252, which gives .* in row 2.*--encoding"):
        read(content)
    assert read(content, encoding=encoding).y.tolist() == TOWNS


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_commas_in_every_name_and_number_do_not_separate(read, separator):
    content = "Weight, kg;Height, m\n70,5;1,82\n61,2;1,64\n".replace(";", separator)
    assert read(content).to_dict("list") == {"Weight, kg": [70.5, 61.2], "Height, m": [1.82, 1.64]}


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("y;x\n1.234;1\n2.500;2", "'1.234' in row 2.*--decimal", {"decimal": ","}, [1234, 2500]),
        ("y\tx\n7\t1\n2.500\t2", "'2.500' in row 3.*--decimal", {"decimal": "."}, [7, 2.5]),
        ('y,x\n"1,234",1\n5,2', "'1,234' in row 2.*--decimal", {"decimal": "."}, [1234, 5]),
        ("y\n1,5\n2,25\n3,5\n4,5", "--decimal comma", {"decimal": ","}, [1.5, 2.25, 3.5, 4.5]),
        ("y\n12.000\n13.500", "'12.000' in row 2.*--decimal", {"decimal": ","}, [12000, 13500]),
        (
            'y,q\n1.234,"1,2"\n2.500,3',
            "'1.234' in row 2.*--decimal",
            {"decimal": "."},
            [1.234, 2.5],
        ),
        (
            "y;x\n" + "1.234;1\n" * 6 + "2,5;1",
            "'1.234' in row 2 and '2,5' in row 8.*--decimal comma",
            {"decimal": ","},
            [1234] * 6 + [2.5],
        ),
        ("y x\n1  2\n 3 4", "no column 'y'.*--separator", {"separator": "space"}, [1, 3]),
        (
            "y\n01/02/2024\n03/02/2024 1:30 PM",
            "'01/02/2024' in row 2.*--date-order",
            {"date_order": "dmy"},
            list(pd.to_datetime(["2024-02-01 00:00", "2024-02-03 13:30"])),
        ),
        ("y\n1/31/99", "--date-order", {"date_order": "mdy"}, [pd.Timestamp("1999-01-31")]),
        ("Wave,2\ny,x\n1,2\n3,4", "--header-row 2", {"header_row": 2}, [1, 3]),
        ("A,B\ny,x\n1,2\n3,4", "from row 1; --header-row", {"header_row": 2}, [1, 3]),
        ("y,x\nkg,m\n1,2\n3,4", "'kg' in row 2.*--skip-rows", {"skip_rows": (2,)}, [1, 3]),
        ("y,x\n1,2\n\n3,4,5\n6,7", "row 4 .* 3 fields.*--skip-rows 4", {"skip_rows": (4,)}, [1, 6]),
        ("y,x\n1,2\n3,4\nSource: us", "row 4 .* 1 field,", {"skip_rows": (4,)}, [1, 3]),
        ("x,y\na,1\nb,2\nTotal,3", "'Total'.*--skip-rows 4", {"skip_rows": (4,)}, [1, 2]),
        ("x,y\na,1\nb,2\nTotal,3", "--skip-rows 0", {"skip_rows": (0,)}, [1, 2, 3]),
        ("y\n" + "2\n" * 9 + "18", "row 11 .* their sum", {"skip_rows": (11,)}, [2] * 9),
        ("y;x\n1,5;1\n?;2\n2,5;3", r"'\?' in row 3.*--missing", {"missing": ("?",)}, [1.5, 2.5]),
    ],
)
def test_a_flag_settles_what_is_in_doubt(read, content, message, options, expected):
    with pytest.raises(bqr.InputError, match=message):
        read(content, "y ~ 1")
    assert read(content, "y ~ 1", **options).y.dropna().tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("y,x\n1.234,1\n2.500,2", [1.234, 2.5]),
        ("Survey, wave two\n\ny,x\n1,2\n3,4", [1, 3]),
        ("Survey\n\ny\n1", [1]),
        ("# Survey, wave two\n# Draft\ny,x\n1,2\n3,4", [1, 3]),
        ("y;x\n" + "1.234;1\n" * 1500 + "1.000.000;1", [1234] * 1500 + [10**6]),
        ("y;x\n" + "1;1\n" * 1500 + "2.500;0\n0,5;0", [1] * 1500 + [2500, 0.5]),
        ("y,x\nTRUE,1\nfalse,2", [True, False]),
        ("y,x\n9007199254740993,1\n1,2", [9007199254740993, 1]),
        ('y,x\n"a\nb",1\n"say ""c""",2', ["a\nb", 'say "c"']),
        ("y,2019,2020\n1,2,3\n4,5,6", [1, 4]),
        (",y\n0,5\n1,6", [5, 6]),
        ("y,x\ngood,1\naverage,2\ngood,3\naverage,4", ["good", "average"] * 2),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_file_settles_it(read, content, expected):
    assert read(content, "y ~ 1").y.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y;x\n1.5;1\n2,5;2", "both '1.5' in row 2 and '2,5' in row 3"),
        ("Title\n\ny,x\n1,1\n\n2,2\nabout 3,3", "because of 'about 3' in row 7"),
        ("y,x\n1,1\nNA,2\n2,3\n####,4", "because of '####' in row 5"),
        ("y\n" + "".join(f"{i} kg\n" for i in range(20)), "unit.*'0 kg' in row 2"),
        ("y\n2024-01-31\n2024-02-30\n2024-03-01", "'2024-02-30' in row 3, which is not a date"),
        ("y\n13/01/2024\n14/01/2024\n01/15/2024", "'01/15/2024' in row 4, which is not a date"),
        ("y\n2024-01-31 10:00Z\n2024-02-01 10:00", "in row 3, with no time zone"),
        ('y,x\n1,a\n2,"b\n3,c\n4,d', "row 3 has a quote"),
        ('y,x\n1,a\n2,"b', "row 3 has a quote"),
        ("y,x,z\n1,2,\n1,5,2,\n3,4,", "row 3 .* has 4 fields"),
        ("y,x\n1,2,3\n4,5,6", "row 2 .* has 3 fields, and the header has 2"),
        ("y,x, y\n1,2,3", "several columns named 'y'"),
        ("1,2\n3,4\n5,6", "row 1 holds numbers"),
        (" \n\n", "it is empty"),
        ('[{"y": 1}]', "not a CSV"),
        (bytes(range(256)), "not a CSV"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (zipped(a=CLEAN, b=CLEAN), "archive of 2 files"),
        (b"PAR1\x15\x00", "Parquet file is damaged"),
        (b"<stata_dta><header>", "Stata file is damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "Excel file is damaged.*password"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(bqr.InputError, match=message):
        read(content, "y ~ 1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('y,x\n1,"\n2,b\n3,"\n4,c', "Row 2 .* looks like more rows"),
        ("x,y\n" + "a,1\n" * 3 + "a total,3\n" + "b,1\n" * 6, "Row 5 has 'a total'"),
        ("y\n20240131\n20240201", "20240131 in row 2.*2024-01-31"),
        ("y\n2024-03-01\n13/01/2024\n2024-05-02", "swapped.*'2024-03-01' in row 2.*'13/01/2024'"),
    ],
)
def test_doubtful_rows_are_announced(read, content, message):
    with pytest.warns(bqr.DataWarning, match=message):
        read(content, "y ~ 1")


@pytest.mark.parametrize(("x", "expected"), [("0,5", [1234, 2500]), ("0.5", [1.234, 2.5])])
def test_another_column_shows_the_decimal_mark(read, x, expected):
    content = f"y;x\n1.234;{x}\n2.500;2"
    assert read(content, "y ~ x").y.tolist() == expected
    with pytest.warns(bqr.DataWarning, match=f"since column 'x' has '{x}' in row 2.*--decimal"):
        assert read(content, "y ~ 1").y.tolist() == expected


def test_a_header_row_past_the_end(read):
    with pytest.raises(bqr.InputError, match="another --header-row"):
        read(CLEAN, header_row=10**20)


def test_flaws_in_unused_columns_do_not_matter(read):
    content = "y;a;a;day;size;town\n1;1;x;01/02/2024;1.234;Тула\n2;?;y;01/03/2024;2,5;NA"
    assert read(content.encode("cp1251"), "y ~ 1").y.tolist() == [1, 2]


def test_na_is_a_category_among_words_and_missing_among_numbers(read):
    content = "y,g\n1,EU\n2,NA\n4,None\nNA,EU\n-999.0,EU\n3,EU\n6,NA\n5,None\n9,"
    with pytest.warns(bqr.DataWarning, match="'NA', 'None' in 4 of 9 rows.*--missing NA None"):
        frame = read(content, missing=("-999",))
    with pytest.warns(bqr.DataWarning, match=r"Dropped 3 of 9 .*\(2 in 'y', 1 in 'g'\)"):
        design = build_design("y ~ g", frame)
    assert design.terms == ["Intercept", "g[T.NA]", "g[T.None]"]
    assert design.rows.labels.tolist() == [2, 3, 4, 7, 8, 9]
    assert read(content, missing=("NA", "None")).g.dropna().unique().tolist() == ["EU"]


def test_declared_categories_may_mix_numbers_and_words(read):
    frame = read("y,k\n1,1\n2,2\n4,2a\n3,1\n7,2", "y ~ C(k)")
    assert build_design("y ~ C(k)", frame).terms == ["Intercept", "C(k)[T.2]", "C(k)[T.2a]"]


def test_codes_that_are_equal_as_numbers_stay_apart(read):
    assert read("y,k\n1,1.1\n2,1.10", "y ~ C(k)").k.tolist() == ["1.1", "1.10"]
    assert read("y,k\n1,2\n2,2.0\n3,0.5", "y ~ C(k)").k.tolist() == [2, 2, 0.5]


def test_new_rows_with_none_of_the_names_get_the_flags(tmp_path):
    design = build_design("y ~ a", {"y": [1, 2, 4], "a": [1, 3, 2]})
    (path := tmp_path / "new.txt").write_text("a b\n1 2")
    with pytest.raises(bqr.InputError, match=r"no column 'a'.*--header-row.*--separator"):
        read_table(path, wanted=wanted.to_predict(design, with_limits=False))


def test_new_rows_keep_the_types_of_the_fit(tmp_path):
    design = build_design("y ~ g", {"y": [1, 2, 4, 3], "g": ["01", "NA", "NA", "01"]})
    (path := tmp_path / "new.csv").write_text("g,y\nNA,?\n01,2\n01,3")
    rows = read_table(path, wanted=wanted.to_predict(design, with_limits=False))
    assert design.new_rows(rows, with_limits=False).matrix[:, 1].tolist() == [1, 0, 0]


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#VALUE!", "#REF!"])
def test_a_spreadsheets_error_is_missing_in_any_file(read, error):
    rows = [["y", "town"], [1.5, "Oslo"], [error, "Bern"], [2.5, error], [3.5, "Oslo"]]
    text = "\n".join(",".join(map(str, row)) for row in rows)
    found = read(text, "y ~ town")
    pd.testing.assert_frame_equal(found, read(workbook(Data=rows), "y ~ town"))
    assert found.dropna().to_dict("list") == {"y": [1.5, 3.5], "town": ["Oslo", "Oslo"]}
    for other in ("#WERT!", "Err:502"):
        pd.testing.assert_frame_equal(read(text.replace(error, other), "y ~ town"), found)


@pytest.mark.parametrize("method", ["to_csv", "to_excel", "to_parquet"])
def test_a_header_may_differ_in_case_if_only_one_does(read, method):
    frame = pd.DataFrame({"RENT": [1.5, 2.5, 4.5], "Größe": [3, 1, 2]})
    content = saved(method, frame, index=False)
    assert read(content, "rent ~ log(größe)").to_dict("list") == {
        "rent": [1.5, 2.5, 4.5],
        "größe": [3, 1, 2],
    }
    assert build_design("rent ~ .", read(content, "rent ~ .")).terms == ["Intercept", "Größe"]
    with pytest.raises(bqr.InputError, match="no column 'rent'"):
        read(content, "rent ~ RENT")
    both = saved(method, frame.assign(Rent=[7, 9, 8]), index=False)
    assert read(both, "Rent ~ 1").Rent.tolist() == [7, 9, 8]
    with pytest.raises(bqr.InputError, match="no column 'rent'"):
        read(both, "rent ~ 1")


def test_statas_labels_follow_a_header_in_another_case(read):
    frame = pd.DataFrame({"y": [1.5, 2.5], "TOWN": pd.Categorical(["Oslo", "Bern"])})
    found = read(saved("to_stata", frame, write_index=False), "y ~ town")
    assert found.town.tolist() == ["Oslo", "Bern"]


def test_the_only_sheet_with_the_formulas_columns_is_read(read):
    notes = [["Read me"], ["Column", "Meaning"], ["y", "Rent"], ["x", "Size"]]
    rows = [["Title"], ["Y", "x"], [1.5, 1], [2.5, 2]]
    content = workbook(Notes=notes, Numbers=[[1, 2], [3, 4]], Data=rows)
    assert read(content, "y ~ x").y.tolist() == [1.5, 2.5]
    with pytest.raises(bqr.InputError, match="sheets 'Notes', 'Numbers', 'Data'"):
        read(content, "y ~ z")
    with pytest.raises(bqr.InputError, match="sheets 'Old', 'New'"):
        read(workbook(Notes=notes, Old=rows, New=rows), "y ~ x")


def test_sheets_that_could_each_be_meant_are_refused(read):
    content = workbook(Notes=[["Read me"]], Data=[["Title"], ["y", "x"], [1.234, 1], ["2,5", 2]])
    with pytest.raises(bqr.InputError, match=r"'Notes', 'Data'.*--sheet 'Data'"):
        read(content)
    with pytest.raises(bqr.InputError, match="no sheet '3'"):
        read(content, sheet="3")
    for sheet in ("data", "2"):
        assert read(content, sheet=sheet).y.to_dict() == {3: 1.234, 4: 2.5}
    with pytest.raises(bqr.InputError, match="--sheet does not apply"):
        read(CLEAN, sheet="1")


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_labels_and_missing_codes(read, version):
    frame = pd.DataFrame({"level": [2, 1, 2], "age": [30, 99, 41], "y": np.int8([5, 77, 6])})
    labels = {"level": {1: "low", 2: "high"}, "age": {99: "refused"}}
    content = saved("to_stata", frame, write_index=False, value_labels=labels, version=version)
    # 102 is how a byte holds the missing code .a.
    content = content.replace(b"c\x00\x00\x00M", b"c\x00\x00\x00\x66")
    with pytest.warns(bqr.DataWarning, match="99 = refused.*--missing=99"):
        table = read(content)
    assert table.level.tolist() == ["high", "low", "high"]
    assert table.level.cat.categories.tolist() == ["low", "high"]
    assert table.y.dropna().to_dict() == {1: 5, 3: 6}
    for mark in ("99", "refused"):
        assert read(content, missing=(mark,)).age.dropna().tolist() == [30, 41]


def test_stata_codes_serve_where_numbers_are_needed(read, tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 4, 3], "died": [0, 1, 1, 1], "grade": [1, 2, 9, 2]})
    labels = {"died": {0: "no", 1: "yes"}, "grade": {1: "low", 2: "high", 9: "refused"}}
    content = saved("to_stata", frame, write_index=False, value_labels=labels)
    for event in ("died", "died == 'yes'"):
        design = build_design(formula := f"censored(y, event={event}) ~ 1", read(content, formula))
        assert design.response.is_exact.tolist() == [False, True, True, True]
    with pytest.warns(bqr.DataWarning, match="9 = refused.*--missing=9"):
        assert read(content, "y ~ I(grade)").grade.tolist() == [1, 2, 9, 2]
    (path := tmp_path / "new.dta").write_bytes(content)
    columns = wanted.to_predict(build_design("y ~ died", frame), with_limits=False)
    assert read_table(path, wanted=columns).died.tolist() == [0, 1, 1, 1]


def stata(values, form):
    """A file whose one column has this display format."""
    content = saved("to_stata", pd.DataFrame({"t": values}), write_index=False, version=118)
    start, end = content.index(b"<formats>") + 9, content.index(b"</formats>")
    return content[:start] + form.encode().ljust(end - start, b"\0") + content[end:]


@pytest.mark.parametrize("form", ["%ty", "%-ty", "%tyCCYY"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "Int16"])
def test_a_stata_year_is_a_number(read, form, dtype):
    years = read(stata(pd.Series([1981, None, 2003], dtype=dtype), form)).t
    assert years.dropna().to_dict() == {1: 1981, 3: 2003}


@pytest.mark.parametrize(
    ("form", "count", "date"),
    [
        ("%td", 23406, "2024-01-31"),
        ("%-td", 23406, "2024-01-31"),
        ("%tdDD/NN/CCYY", -1, "1959-12-31"),
        ("%d", 2936549, "9999-12-31"),
        ("%tc", 23406.5 * 86_400_000, "2024-01-31 12:00"),
        ("%tC", 366.5 * 86_400_000, "1961-01-01 12:00"),
        ("%-tCHH:MM", 23406 * 86_400_000 + 27_000, "2024-01-31 00:00:27"),
        ("%tw", 52 * 64 + 51, "2024-12-23"),
        ("%-tm", -1, "1959-12-01"),
        ("%tq", 257, "2024-04-01"),
        ("%th", 129, "2024-07-01"),
    ],
)
def test_statas_dates(read, form, count, date):
    assert read(stata([count, np.nan], form)).t.dropna().to_dict() == {1: pd.Timestamp(date)}


@pytest.mark.parametrize("release", [120, 121])
def test_a_newer_stata_format_is_refused_by_name(read, release):
    content = stata([1.5], "%9.0g").replace(b"<release>118", b"<release>%d" % release)
    with pytest.raises(bqr.InputError, match=f"Stata's format {release}.*saveold"):
        read(content)


@pytest.mark.parametrize("store_schema", [True, False])
@pytest.mark.parametrize("date", ["9999-12-31", "0001-01-01", "2500-01-01T12:30:00.000001"])
def test_parquets_old_timestamps_reach_any_year(read, date, store_schema):
    table = pa.table({"t": np.array([date, "NaT", "2024-01-31"], "M8[us]")})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    pyarrow.parquet.write_table(table, buffer := io.BytesIO(), **options)
    np.testing.assert_array_equal(read(buffer.getvalue()).t, table["t"])


def test_parquets_columns_keep_their_types(read):
    columns = {"g": pd.Categorical(["b", "?", "a"]), "id": pd.array([2**60 + 1, None, 2], "Int64")}
    frame = pd.DataFrame(columns | {"n": pd.array(["1.234", None, " 2"], "string"), "x": [[1]] * 3})
    found = read(saved("to_parquet", frame), "n ~ g + id", missing=("?",))
    assert found.g.dtype == "category"
    expected = {"g": ["b", "a"], "id": [2**60 + 1, 2], "n": [1.234, 2]}
    assert found.drop(columns="x").dropna().to_dict("list") == expected


@pytest.mark.parametrize("method", ["to_stata", "to_parquet"])
def test_single_precision_reaches_a_limit(read, method):
    content = saved(method, pd.DataFrame({"y": np.float32([0.1, 0.7, 2.3, -9.9, np.nan])}))
    design = build_design("censored(y, left=0.1) ~ 1", read(content, missing=("-9.9",)).dropna())
    assert design.response.lower.tolist() == [-np.inf, 0.7, 2.3]


def test_a_spreadsheet_takes_written_text_as_text(tmp_path):
    terms = ["=1+1", "+a", "-b", "@c", "\td", "\re", "é;=f"]
    table = pd.DataFrame({"=mean": -0.1 * np.arange(7)}, pd.Index(terms, name="term"))
    write_csv(table, path := tmp_path / "table.csv")
    assert path.read_bytes().startswith(b'\xef\xbb\xbf"term","\'=mean"')
    assert '"é;=f",-0.6' in path.read_text("utf-8")
    back = pd.read_csv(path)
    assert back.term.tolist() == [*(f"'{term}" for term in terms[:-1]), "é;=f"]
    np.testing.assert_allclose(back["'=mean"], table["=mean"])
