"""Formats, archives, separators and limits. Every place and number is invented."""

import contextlib
import gzip
import io
import warnings
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from invented_tables import ACROSS, COUNTIES, LINE_LIST, LOCATIONS, SEASON
from support import DATA
from table_support import dates, offered, read, refusal, saved, values, warned

import episim as es
from episim._cases import delimited, files, selection, workbooks

FLAGGED = """date,cases,reported
2024-03-11,1,TRUE
2024-03-12,0,FALSE
2024-03-13,0,FALSE
2024-03-14,9,TRUE
2024-03-15,14,TRUE
"""
LAYOUTS = {
    "flags": (FLAGGED, {}),
    "counties": (COUNTIES, {"select": {"state": "Eastmoor"}, "duplicates": "sum"}),
    "locations": (LOCATIONS, {"country": "Eastmoor"}),
    "across": (ACROSS, {"country": "Lornia", "earliest_year": 2000, "cumulative": True}),
    "season": (SEASON, {}),
    "line list": (LINE_LIST, {"count": "week"}),
    "total row": ("week ending,cases\n2024-01-06,4\n,\n2024-01-13,15\nTotal,19\n", {}),
}


def zipped(method=zipfile.ZIP_DEFLATED, **members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for place, value in cells.items():
            sheet[place] = value
    book.save(buffer)
    return buffer.getvalue()


def one_count(count):
    return {"A1": "day", "B1": "cases", "A2": 1, "B2": count}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_source_gives_one_result(layout):
    text, options = LAYOUTS[layout]
    expected, frame = read(text, **options), pd.read_csv(saved(text))
    frame.to_excel("plain.xlsx", index=False)
    frame.to_excel("indexed.xlsx")
    for source in (frame, frame.convert_dtypes(), "plain.xlsx", "indexed.xlsx"):
        xr.testing.assert_identical(es.read_cases(source, **options), expected)


VARIANTS = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "titles": lambda text: f"Weekly report, 2024\nExported:,2024-05-05\n\n{text}Source: a nurse\n",
    "capitals": str.upper,
    "comments": lambda text: (
        '# date, cases, "and more\n' + text.replace("\n", "\n#Lornia,1,2\n", 2)
    ),
    "long comment": lambda text: "# about the data\n" * 300 + text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip": lambda text: zipped(
        **{"a/b.csv": text, "README.txt": "", "Metadata_b.csv": "", "__MACOSX/._b.csv": ""}
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_ordinary_variants_read_alike(layout, variant):
    text, options = LAYOUTS[layout]
    xr.testing.assert_equal(read(VARIANTS[variant](text), **options), read(text, **options))


def test_a_row_of_totals_may_add_up_the_weeks_too():
    xr.testing.assert_identical(read(SEASON + "Total,8090,106,473"), read(SEASON))


def test_true_and_false_are_kept_as_a_mask():
    cases = read(FLAGGED)
    assert values(cases.where(cases["reported"])) == [1, None, None, 9, 14]
    assert values(read(FLAGGED, select={"reported": True})) == [1, 9, 14]
    assert "'TRUE' is not a finite number" in refusal("day,cases\n1,4\n2,TRUE\n3,7")


@pytest.mark.parametrize("name", ["flagged.xls", "flagged.ods"])
def test_older_and_open_workbooks(name):
    xr.testing.assert_identical(es.read_cases(DATA / name), read(FLAGGED))


def test_a_workbook_with_dates_before_1900():
    assert dates(read(workbook(A={**one_count(1), "A2": datetime(1861, 10, 30)}))) == ["1861-10-30"]


def test_a_far_cell_does_not_fill_the_memory():
    assert values(read(workbook(A={**one_count(5), "XFD9000": "end"}))) == [5]


class TestSpaces:
    @pytest.mark.parametrize(
        "text",
        [
            '# Made-up counts\n"time" "cases"\n"1" 2001.25 4\n"2" 2001.5 19\n',
            "  time   cases \n2001.25      4\n2001.5 \t   19\n",
            "# time cases\n2001.25 4\n2001.5 19\n",
            "Counts, by quarter\ntime cases\n2001,25 4\n2001,5 19\n",
            'time place cases\n2001.25 "New Ash" 4\n2001.5 "New Ash" 19\n',
            "Counts by time\n\ntime cases\n2001.25 4\n2001.5 19\nSource: a nurse",
        ],
    )
    def test_columns_separated_by_spaces(self, text):
        assert read(text).to_pandas().to_dict() == {"cases": {2001.25: 4, 2001.5: 19}}

    @pytest.mark.parametrize(
        "text",
        [
            "day cases deaths\n1 4 0\n2   1",
            "day place cases\n1 Ash 4\n2 New Ash 19",
            "date cases\n2024-03-11 1 200\n2024-03-12 1 300",
            "date new cases\n2024-03-11 4\n2024-03-12 5",
        ],
    )
    def test_cells_that_may_have_shifted_are_refused(self, text):
        assert "spaces split this row" in refusal(text)

    def test_spaces_within_cells_are_no_separator(self):
        assert values(read("day, cases, note\n1, 5, seen 12 of 2020\n2, 6, ward 100 200 300")) == [
            5,
            6,
        ]


@pytest.mark.parametrize("header", ["# day,cases", "#day,cases", "day,cases\n#day,#affected"])
def test_a_header_may_look_like_a_comment(header):
    assert values(read(f"# a remark\n{header}\n1,5\n#2,6\n3,7")) == [5, 7]


def test_a_spreadsheet_error_is_no_comment():
    assert values(read("cases,day\n#N/A,1\n5,2")) == [None, 5]


def test_each_offer_of_missing_marks_keeps_the_earlier_ones():
    text = "day,cases,deaths\n1,X,1\n2,<5,*\n3,7,2\n4,8,3"
    first = offered(refusal(text), "missing")
    assert values(read(text, **offered(refusal(text, **first), "missing"))) == [None, None, 7, 8]
    mostly = "day,n,cases\n1,1,<5\n2,2,<5\n3,3,6"
    assert values(read(mostly, **offered(warned(mostly)[1], "missing"))) == [None, None, 6]


class TestArchives:
    def test_several_tables_need_a_choice(self):
        book = workbook(North=one_count(1), South=one_count(2))
        archive = zipped(**{"book.xlsx": book, "flags.csv": FLAGGED})
        message = refusal(archive, **offered(refusal(archive), "sheet"))
        assert values(read(archive, **offered(message, "sheet"))) == [1]
        assert values(read(archive, sheet="FLAGS.csv")) == [1, 0, 0, 9, 14]
        assert values(read(zipped(**{"book.xlsx": book}), sheet="South")) == [2]

    @pytest.mark.parametrize(
        ("content", "message"),
        [
            (gzip.compress(FLAGGED.encode(), mtime=0)[:-12], "cut short"),
            (gzip.compress(gzip.compress(b"", mtime=0), mtime=0), "within an archive"),
            (zipped(), "holds no file"),
            (zipped(zipfile.ZIP_BZIP2, **{"a.csv": FLAGGED}), "unusual method"),
            (zipped(**{"content.xml": "<"}), "not a readable workbook"),
        ],
        ids=["short", "nested", "empty", "bzip2", "workbook"],
    )
    def test_faulty_archives_are_refused(self, content, message):
        assert message in refusal(content)


class TestLimits:
    @pytest.mark.parametrize(
        "pack", [str, VARIANTS["gzip"], VARIANTS["zip"], lambda text: workbook(A={"A1": text})]
    )
    def test_the_limit_is_on_the_unpacked_size(self, monkeypatch, pack):
        monkeypatch.setattr(files, "MAX_BYTES", 10_000)
        assert "over the limit" in refusal(pack(FLAGGED + "\n" * 10_000))

    def test_only_selected_rows_count_towards_the_cells(self, monkeypatch):
        monkeypatch.setattr(selection, "MAX_CELLS", 20)
        message = refusal(COUNTIES)
        assert "over the limit" in message
        assert values(read(COUNTIES, **offered(message, "select"), duplicates="sum")) == [5, 40]

    @pytest.mark.parametrize(
        ("module", "limit", "content"),
        [
            (delimited, "MAX_LINES", FLAGGED),
            (delimited, "MAX_LINE_LENGTH", FLAGGED),
            (workbooks, "MAX_SHEET_CELLS", workbook(A=one_count(1))),
            (workbooks, "MAX_SHEET_CELLS", (DATA / "flagged.ods").read_bytes()),
        ],
        ids=["lines", "line length", "xlsx", "ods"],
    )
    def test_other_limits(self, monkeypatch, module, limit, content):
        monkeypatch.setattr(module, limit, 3)
        assert "over the limit" in refusal(content)

    def test_rows_survive_the_ends_of_blocks(self, monkeypatch):
        text = FLAGGED.replace("\n", ',"a\nnote"\n')
        expected = read(text)
        monkeypatch.setattr(delimited, "MAX_LINE_LENGTH", 30)
        xr.testing.assert_identical(read(text), expected)


HEADERS = [
    "date",
    "week",
    "year",
    "cases",
    "id",
    "country",
    "age",
    "",
    "#",
    "2020",
    "2021",
    "month",
]
CELLS = ["", "1", "52", "53", "2020", "2020.1", "1,5", "2020-01-13", "2020-W53", "1/2/20", "Mu"]
CELLS += ["Total", "TRUE", "#", "n/a", "-3", "1e400", "2020-01-13 23:00", "0001-01-01", '"']
OPTIONS = [{}, {"count": "day"}, {"count": "week"}, {"cumulative": True}, {"country": "Mu"}]
OPTIONS += [{"duplicates": "sum", "weeks": "mmwr"}, {"select": {"age": ""}}, {"time": "week"}]


@settings(max_examples=300, suppress_health_check=["function_scoped_fixture"])
@given(
    header=st.lists(st.sampled_from(HEADERS), min_size=1, max_size=4),
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=4),
    separator=st.sampled_from(",; "),
    options=st.sampled_from(OPTIONS),
)
def test_any_table_is_read_in_order_or_refused(header, rows, separator, options):
    text = "\n".join(separator.join(cells) for cells in [header, *rows])
    with contextlib.suppress(es.EpisimError), warnings.catch_warnings():
        warnings.simplefilter("ignore", es.EpisimWarning)
        time = read(text, **options).indexes["time"]
        assert time.is_monotonic_increasing
        assert time.is_unique
