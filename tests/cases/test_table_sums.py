"""Sums over strata, sums of running totals, and cells that are merged down a workbook."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from table_support import dates, offered, read, values, warned

import episim as es

CASES = np.array([5, 9, 14, 22, 35, 50, 61, 55, 40, 28, 17, 8])
DAYS = pd.date_range("2021-03-01", periods=len(CASES))


def long_table(column, strata):
    rows = [
        {"date": day, column: label, "cases": counts[i]}
        for i, day in enumerate(DAYS)
        for label, counts in strata.items()
    ]
    return pd.DataFrame(rows)


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("cases.xlsx")
    return "cases.xlsx"


def test_a_merged_region_holds_for_each_of_its_rows():
    table = long_table("region", {"North": CASES, "South": 2 * CASES})
    with pd.ExcelWriter("cases.xlsx") as book:
        pd.DataFrame({"About": ["Invented"]}).to_excel(book, sheet_name="Notes")
        table.set_index(["region", "date"]).sort_index().to_excel(book, sheet_name="Cases")
    assert values(es.read_cases("cases.xlsx", select={"region": "South"})) == list(2 * CASES)
    assert values(es.read_cases("cases.xlsx", duplicates="sum")) == list(3 * CASES)


def test_a_merged_year_is_read_below_a_merged_title_and_header():
    rows = [["Influenza"], ["Year", "Week", "Cases"], [], [2020, 52, 3], [None, 53, 4]]
    rows += [[2021, 1, 5], [None, 2, 6]]
    cases = es.read_cases(workbook(rows, "A1:C1", "A2:A3", "B2:B3", "C2:C3", "A4:A5", "A6:A7"))
    assert dates(cases) == ["2020-12-21", "2020-12-28", "2021-01-04", "2021-01-11"]
    assert values(cases) == [3, 4, 5, 6]


def test_a_merged_count_is_not_multiplied():
    rows = [["Date", "Cases"], ["2021-03-05", 3], ["2021-03-06", 8], ["2021-03-07", None]]
    with pytest.warns(UserWarning, match="row 3, column 'cases': '8' is merged down to row 4"):
        assert values(es.read_cases(workbook(rows, "B3:B4"))) == [3, 8, None]


def test_a_record_that_is_two_rows_tall_is_read_once():
    rows = [["Date", "Cases", "Remark"], ["2021-03-05", 3, "late"], [None, None, "by post"]]
    rows += [["2021-03-06", 8, "late"]]
    assert values(es.read_cases(workbook(rows, "A2:A3", "B2:B3"))) == [3, 8]


def test_a_merged_region_holds_in_a_table_with_dates_across():
    rows = [["Region", "Age", "2021-03-01", "2021-03-02"], ["South", "young", 1, 2]]
    rows += [[None, "old", 10, 20], ["North", "young", 100, 200]]
    cases = es.read_cases(workbook(rows, "A2:A3"), select={"region": "South"}, duplicates="sum")
    assert values(cases, "value") == [11, 22]


def test_a_merged_region_holds_in_an_ods_workbook():
    def cell(text, span=""):
        return f'<table:table-cell office:value-type="string"{span}><text:p>{text}</text:p></table:table-cell>'  # noqa: E501

    rows = [
        cell("Region") + cell("Date") + cell("Cases"),
        cell("South", ' table:number-rows-spanned="2"') + cell("2021-03-01") + cell(3),
        "<table:covered-table-cell/>" + cell("2021-03-02") + cell(4),
    ]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile("cases.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Cases">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert values(es.read_cases("cases.ods", select={"region": "South"})) == [3, 4]
