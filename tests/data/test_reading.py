"""Each way of saving a table gives the same values as the clean file, or a message naming the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from inclusive_vi.data import Table
from inclusive_vi.data.reading import limits
from inclusive_vi.errors import InclusiveVIError

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """weight,income,city,sick
71.5,52000,Zürich,1
64.25,1250000,Genève,0
-80.125,980,Zürich,0
59.75,1234,Bern,1
92.5,43100,Bern,1
"""
FEATURES = ["weight", "income", "city=Genève", "city=Zürich"]
X = [
    [71.5, 52000, 0, 1],
    [64.25, 1250000, 1, 0],
    [-80.125, 980, 0, 1],
    [59.75, 1234, 0, 0],
    [92.5, 43100, 0, 0],
]
Y = [1, 0, 0, 1, 1]
LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def clean_frame():
    return pd.read_csv(io.StringIO(CLEAN))


def incomes(text, *spelled):
    for plain, other in zip(("52000", "1250000", "1234", "43100"), spelled, strict=True):
        text = text.replace(plain, other)
    return text


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "one windows-1252 byte in utf-8": CLEAN.encode().replace("è".encode(), b"\xe8"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "thousands commas": incomes(CLEAN, '"52,000"', '"1,250,000"', '"1,234"', '"43,100"'),
    "thousands points": incomes(EUROPEAN, "52.000", "1.250.000", "1.234", "43.100"),
    "thousands spaces": incomes(EUROPEAN, "52 000", "1\u00a0250\u00a0000", "1\u202f234", "43 100"),
    "thousands apostrophes": incomes(CLEAN, "52'000", "1'250'000", "1'234", "43'100"),
    "currency": incomes(CLEAN, "$52000", '"$1,250,000.00"', "$1234", "$43100"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "accounting minus": CLEAN.replace("-80.125", "(80.125)"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "blank rows": "\n\n" + "\n\n".join(LINES) + "\n,,,\n  \n",
    "title": "Survey, spring\n\n" + CLEAN,
    "padded title": "Survey;;;\nYear;2024;;\n;;;\n" + EUROPEAN,
    "title of two lines": '"Survey\nof 2024"\n' + CLEAN,
    "comments": "# exported, by hand\n" + CLEAN + "# end\n",
    "units": "\n".join([LINES[0], "kg,CHF,,", *LINES[1:]]),
    "total and remark": CLEAN + "Total,1347314,,3\n\nSource: our survey\n",
    "spaces around cells": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "quoted cells": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in LINES),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "upper-case target": CLEAN.replace("sick", "SICK"),
    "index saved by pandas": clean_frame().to_csv(),
    "index saved twice": pd.read_csv(io.StringIO(clean_frame().to_csv())).to_csv(),
    "row names saved by R": "\n".join(
        [LINES[0], *(f'"{row}",{line}' for row, line in enumerate(LINES[1:], 1))]
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def assert_clean(path, **options):
    dataset = Table(path, target="sick", standardise=False, **options).load()
    batch = dataset.train.take()
    assert (dataset.schema.labels["x"], batch["x"].tolist(), batch["y"].tolist()) == (FEATURES, X, Y)
    return " ".join(dataset.notes)


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(saved, form):
    assert_clean(saved(FORMS[form]))


@pytest.mark.parametrize("form", ["title", "padded title", "comments", "index saved by pandas"])
def test_header_is_found_without_a_target_to_go_by(saved, form):
    assert Table(saved(FORMS[form])).load().schema.labels["x"] == [*FEATURES, "sick"]


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("windows-1252", "read as Windows-1252"),
        ("title", "1 row above the header"),
        ("units", "Skipped row 2"),
        ("blank rows", "4 blank rows"),
        ("total and remark", "2 rows of totals or remarks"),
        ("index saved by pandas", "saved index"),
    ],
)
def test_guesses_are_reported(saved, form, note):
    assert note in assert_clean(saved(FORMS[form]))


def test_a_last_category_called_average_is_not_a_total(saved):
    assert Table(saved("rating,y\nGood,1\nPoor,2\nGood,3\nAverage,4\n"), target="y").load().train.count == 4


def test_stated_encoding(saved):
    path = saved("вес,y\n1,0\n2,1\n".encode("cp1251"))
    assert Table(path, target="y", encoding="cp1251").load().schema.labels["x"] == ["вес"]


@pytest.mark.parametrize(
    ("text", "cell", "point", "comma"),
    [
        ("a;y\n1.234;0\n987;1\n", "1.234", 1.234, 1234),
        ('a,y\n"1,234",0\n987,1\n', "1,234", 1234, 1.234),
        ("a\ty\n1.234\t0\n987\t1\n", "1.234", 1.234, 1234),
    ],
)
def test_ambiguous_numbers_need_the_decimal_mark(saved, text, cell, point, comma):
    with pytest.raises(InclusiveVIError, match=f"'{cell}' in row 2, column 'a'.*data.decimal"):
        Table(saved(text), target="y").load()
    for decimal, value in ((".", point), (",", comma)):
        dataset = Table(saved(text), target="y", decimal=decimal, standardise=False).load()
        assert dataset.train.take()["x"][:, 0].tolist() == [value, 987]


def test_one_column_with_decimal_commas(saved):
    dataset = Table(saved("y\n1,5\n2,25\n3\n"), target="y").load()
    assert dataset.train.take()["y"].tolist() == [1.5, 2.25, 3]


def test_percentages_are_fractions(saved):
    dataset = Table(saved("a,y\n12.5%,0\n7 %,1\n0,1\n"), target="y", standardise=False).load()
    assert dataset.train.take()["x"][:, 0].tolist() == [0.125, 0.07, 0]


def test_no_header(saved):
    dataset = Table(saved("5.5,3,1\n4.5,2,0\n6.5,7,1\n"), target=-1, standardise=False).load()
    assert dataset.train.take()["x"].tolist() == [[5.5, 3], [4.5, 2], [6.5, 7]]
    assert "no header" in dataset.notes[0]


def test_stated_header(saved):
    path = saved("5.5,3,yes\n4.5,2,no\n6.5,7,yes\n")
    with pytest.raises(InclusiveVIError, match=r"Row 1 .* data\.header"):
        Table(path, target=-1).load()
    assert Table(path, target=-1, header=0).load().train.take()["y"].tolist() == [1, 0, 1]
    assert Table(saved("400,410\n1,2\n3,5\n"), header=1).load().schema.labels["x"] == ["400", "410"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,sick\n\n", "no rows of data"),
        (CLEAN.replace("980", "980,5"), "Row 4 .* no column name"),
        ("a,sick\n" + "1,0\n2,1\n" * 4000 + "1,0,3\n", "Row 8002 .* no column name"),
        ("a,sick\n" + "1,0\n2,1\n" * 4000 + "1,0,3,4\n", "Row 8002 .* no column name"),
        (CLEAN.replace("Genève", '"Genève'), "not closed in row 3"),
        (CLEAN.replace("Zürich", '"Zürich'), "not closed in row 2"),
        (CLEAN.replace("income", "weight"), "More than one column .* 'weight'"),
        ("Survey\n\n" + CLEAN.replace("980", "lots"), "'lots' in row 6, column 'income'"),
        (CLEAN.replace("980", "inf"), "Infinite value in row 4, column 'income'"),
        (incomes(CLEAN, "$52000", "€1250000", "$1234", "$43100"), "'€1250000' in row 3.* one unit"),
        ('a,b,sick\n1.5,"1,5",0\n2.5,1.234,1\n', "'1.234' in row 3"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
        (b"PAR1 and nothing else", "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0 old workbook", "Save it as xlsx"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR and so on", "not a table"),
        ('[{"a": 1, "sick": 0}]', "not a table"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_refusals(saved, content, message):
    with pytest.raises(InclusiveVIError, match=message):
        Table(saved(content), target="sick").load()


def test_dataframe_is_left_as_it_was():
    frame = clean_frame().assign(city=lambda frame: " " + frame["city"])
    before = frame.copy()
    assert_clean(frame)
    numeric = frame[["weight"]].copy()
    Table(numeric).load()
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(numeric, before[["weight"]])
    assert not frame.attrs


def test_dataframe_with_nullable_types_and_a_named_index():
    frame = clean_frame().convert_dtypes().set_index(pd.Index([9, 4, 7, 1, 2], name="visit"))
    assert "1 id column: 'visit'" in assert_clean(frame)


def test_parquet(tmp_path):
    clean_frame().iloc[[0, 1, 2, 3, 4]].to_parquet(tmp_path / "table.parquet", index=True)
    assert_clean(tmp_path / "table.parquet")


def test_npy(tmp_path):
    np.save(tmp_path / "table.npy", np.column_stack([X, Y]).astype(">f8"))
    batch = Table(tmp_path / "table.npy", target=-1, standardise=False).load().train.take()
    assert (batch["x"].tolist(), batch["y"].tolist()) == (X, Y)
    np.save(tmp_path / "named.npy", clean_frame().to_records(index=False, column_dtypes={"city": "U9"}))
    assert_clean(tmp_path / "named.npy")


def test_pickled_npy_is_not_opened(tmp_path):
    np.save(tmp_path / "table.npy", np.array([[{}]], dtype=object))
    with pytest.raises(InclusiveVIError, match="Python objects"):
        Table(tmp_path / "table.npy").load()


def test_xlsx_with_a_title_a_margin_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read this first"])
    sheet = book.create_sheet("Survey")
    frame = clean_frame().astype(object)
    frame.loc[1, "weight"] = " 64.25"
    for row in (["Our survey"], [], frame.columns, *frame.to_numpy(), ["Total", 1347314]):
        sheet.append([None, *row])
    book.save(tmp_path / "table.xlsx")
    assert "sheet 'Survey'" in assert_clean(tmp_path / "table.xlsx")


def test_xlsx_with_two_tables_needs_the_sheet(tmp_path):
    path = tmp_path / "table.xlsx"
    with pd.ExcelWriter(path) as writer:
        clean_frame().iloc[:3].to_excel(writer, sheet_name="Old")
        clean_frame().to_excel(writer, sheet_name="New")
    with pytest.raises(InclusiveVIError, match=r"'Old', 'New'.*data\.sheet"):
        assert_clean(path)
    assert_clean(path, sheet="new")
    assert_clean(path, sheet=2)


def test_too_many_columns_are_refused_before_parsing(saved, monkeypatch):
    monkeypatch.setattr(pd, "read_csv", None)
    with pytest.raises(InclusiveVIError, match=r"20,001 columns.*transpose"):
        Table(saved((",".join(["1"] * (limits.MAX_COLUMNS + 1)) + "\n") * 2)).load()


def test_too_many_cells_are_refused_and_never_cut_off(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 14)
    with pytest.raises(InclusiveVIError, match=r"limit in memory.*\.npy"):
        Table(saved(CLEAN)).load()
