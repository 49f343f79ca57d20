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
    with pytest.warns(es.EpisimWarning, match="row 3, column 'cases': '8' is merged down to row 4"):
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


def csv(column, strata):
    return long_table(column, strata).to_csv(index=False)


def mended(content, **options):
    """Follow the warning's advice. Any further warning fails the test."""
    _, message = warned(content, duplicates="sum", **options)
    assert "twice" in message
    last_offer = message[message.rindex("select=") :]
    return read(content, duplicates="sum", **options, **offered(last_offer, "select"))


def noisy(*means, seed=0):
    return np.random.default_rng(seed).poisson(np.outer(means, CASES))


def test_a_total_with_a_numeric_code_is_found():
    content = csv("sexe", {1: CASES, 0: 3 * CASES, 2: 2 * CASES})
    assert values(mended(content)) == list(3 * CASES)


def test_a_numeric_code_is_not_summed():
    table = long_table("sexe", {1: CASES, 2: 2 * CASES})
    table = table.assign(pop=table["sexe"] * 1000, deaths=table["cases"] // 100)
    assert list(es.read_cases(table, duplicates="sum")) == ["cases", "pop", "deaths"]


def test_the_mend_for_a_total_keeps_every_place():
    a, b, c, d = noisy(1, 2, 5, 9)
    north = long_table("sexe", {0: a + b, 1: a, 2: b}).assign(region="North")
    south = long_table("sexe", {0: c + d, 1: c, 2: d}).assign(region="South")
    assert values(mended(pd.concat([north, south]).to_csv(index=False))) == list(a + b + c + d)


def test_several_subtotals_are_found_in_any_order():
    a, b, c, d, e = noisy(1, 2, 5, 2, 3)
    strata = {"Ash": a, "East": b + d + e, "Elm": b, "Fir": c, "Oak": d, "West": a + c, "Yew": e}
    assert values(mended(csv("area", strata))) == list(a + b + c + d + e)


def test_a_group_of_countries_is_known_by_its_code():
    a, b, c = noisy(9, 1, 2)
    assert values(mended(csv("iso_code", {"OWID_AFR": a, "KEN": b, "MLI": c}))) == list(b + c)


@pytest.mark.parametrize("label", ["Tous âges", "England", "EU/EEA", "TOT"])
def test_a_total_may_exceed_its_parts_a_little(label):
    total = 3 * CASES + 1 + CASES // 20
    assert values(mended(csv("part", {"a": CASES, label: total, "b": 2 * CASES}))) == list(total)


def test_a_total_is_found_with_dates_across():
    a, b = noisy(1, 2)
    table = long_table("area", {"Ash": a, "Elm": b, "Lornia": a + b + 1})
    content = table.pivot(index="area", columns="date", values="cases").to_csv()
    assert values(mended(content), "value") == list(a + b + 1)


@pytest.mark.parametrize("means", [(3, 1, 2), (0.06, 0.03, 0.03), np.geomspace(0.01, 5, 40)])
def test_ordinary_counties_are_summed_without_a_warning(means):
    for seed in range(10):
        counts = noisy(*means, seed=seed)
        content = csv("county", {f"c{i}": row for i, row in enumerate(counts)})
        assert values(read(content, duplicates="sum")) == list(counts.sum(axis=0))


def running_totals(absent):
    table = long_table("county", {"A": 10 * CASES.cumsum(), "B": CASES.cumsum()})
    table = table.assign(new_tests=1, remark=np.where(table.index == 2, "revised", ""))
    return table[~((table["county"] == "B") & table["date"].isin(DAYS[absent]))]


def test_a_place_without_a_row_leaves_the_summed_running_total_missing():
    with pytest.warns(es.EpisimWarning, match="left missing") as caught:
        cases = es.read_cases(running_totals([4]), duplicates="sum", cumulative=["Cases"])
    assert "county 'B' has no row at 2021-03-05" in str(caught[0].message)
    assert values(cases) == [*11 * CASES[:4], None, None, *11 * CASES[6:]]
    assert values(cases, "new_tests")[4] == 1


def test_a_place_that_stops_reporting_is_named():
    content = running_totals(slice(9, None)).drop(columns="new_tests").to_csv(index=False)
    cases, message = warned(content, duplicates="sum", cumulative=True)
    assert "county 'B' has no row from 2021-03-10 on" in message
    assert values(cases) == [*11 * CASES[:9], None, None, None]
    assert values(read(content, cumulative=True, **offered(message, "select"))) == list(10 * CASES)


def test_a_place_that_has_not_yet_appeared_adds_nothing():
    cases = es.read_cases(running_totals([0]), duplicates="sum", cumulative="cases")
    assert values(cases) == [50, 104, *11 * CASES[2:]]


def test_places_without_any_cases_are_summed():
    content = csv("county", dict.fromkeys("ABC", 0 * CASES))
    assert values(read(content, duplicates="sum")) == list(0 * CASES)
