"""Choosing rows, and telling series from codes. Every place and number is invented."""

import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from invented_tables import ACROSS, COUNTIES, LOCATIONS, REGIONS
from table_support import dates, offered, read, refusal, saved, values, warned

import episim as es
from episim._cases.cases import as_cases


@pytest.mark.parametrize(
    ("text", "select", "expected"),
    [
        (REGIONS, {"region": "Lornia"}, [30, 44]),
        (REGIONS, {"REGION": " eastmoor", "Age": "ALL"}, [20, 28]),
        (REGIONS, {"Region Code": 9}, [10, 16]),
        (REGIONS, {"regionCode": "07", "age": ["child"]}, [5, 8]),
        (COUNTIES, {"fips": 1001}, [1, 8]),
        (COUNTIES, {"county": "unknown"}, [2, 16]),
        (COUNTIES, {"fips": ""}, [2, 16]),
        (COUNTIES, {"fips": None}, [2, 16]),
        (COUNTIES.replace("Unknown", "Total"), {"county": "total"}, [2, 16]),
        ("zone,seen,cases\nTotal,2024-03-14,5\nNorth,2024-03-14,2", {"zone": "Total"}, [5]),
    ],
)
def test_select_keeps_one_series_and_no_codes(text, select, expected):
    cases = read(text, select=select)
    assert list(cases) == ["cases"]
    assert values(cases) == expected
    xr.testing.assert_identical(es.read_cases(pd.read_csv(saved(text)), select=select), cases)


def test_several_values_are_selected_and_added():
    cases = read(
        REGIONS, select={"region": ["Eastmoor", "Westfen"], "age": "all"}, duplicates="sum"
    )
    assert values(cases) == [30, 44]


def test_repeated_times_name_the_columns_and_offer_select():
    message = refusal(REGIONS)
    assert "region ('Lornia', 'Eastmoor', 'Westfen'); age ('all', 'child')" in message
    assert "duplicates=" not in message
    assert values(read(REGIONS, **offered(message, "select"))) == [20, 28]


def test_the_offer_keeps_what_was_selected_already():
    message = refusal(COUNTIES, select={"county": "Ash"})
    assert message.index("select=") < message.index("duplicates=")
    assert values(read(COUNTIES, **offered(message, "select"))) == [1, 8]
    assert values(read(COUNTIES, select={"county": "Ash"}, duplicates="sum")) == [5, 40]


def test_a_column_of_numbers_can_tell_rows_apart():
    text = "day,fatalities,to_date,cases\n1,0,0,9\n1,1,0,2\n1,0,1,9\n2,0,0,14\n2,1,0,3\n2,0,1,23"
    assert values(read(text, **offered(refusal(text), "select"))) == [9, 14]


@settings(max_examples=40)
@given(st.sets(st.tuples(*[st.integers(0, 2)] * 3), min_size=1))
def test_the_offered_selection_always_reads(keys):
    rows = [
        (day, f"S{state}", f"D{disease}", age, 1000 * day + 100 * state + 10 * disease + age)
        for day in (1, 2)
        for state, disease, age in {(3, 0, 0), *keys}
    ]
    frame = pd.DataFrame(rows, columns=["day", "state", "disease", "age", "cases"])
    with pytest.raises(es.EpisimError) as caught:
        es.read_cases(frame)
    select = offered(str(caught.value), "select")["select"]
    chosen = frame[(frame[list(select)].astype(str) == pd.Series(select)).all(axis=1)]
    assert values(es.read_cases(frame, select=select)) == chosen["cases"].tolist()


@pytest.mark.parametrize(
    ("text", "sign", "name"), [(REGIONS, "age is 'all'", "cases"), (LOCATIONS, "equals", "value")]
)
def test_a_sum_over_totals_is_reported(text, sign, name):
    cases, message = warned(text, duplicates="sum")
    assert sign in message
    assert list(cases) == [name]
    mended = read(text, duplicates="sum", **offered(message, "select"))
    assert values(mended, name) == [30, 44]


def test_a_sum_leaves_out_the_fields_of_the_date():
    text = "date,year,ward,cases\n2024-03-14,2024,A,1\n2024-03-14,2024,B,2"
    assert read(text, duplicates="sum").to_pandas().to_dict("list") == {"cases": [3]}


def test_places_that_never_share_a_time_are_reported():
    text = "date,state,cases\n2024-03-14 16:00,Eastmoor,1\n2024-03-14 17:00,Westfen,2"
    _, message = warned(text)
    assert values(read(text, **offered(message, "select"))) == [1]


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"regoin": "Lornia"}, "Unknown column 'regoin'.*Did you mean 'region'"),
        ({"region": "Eastmor"}, "Unknown region 'Eastmor'.*Did you mean 'Eastmoor'"),
        ({"region": ["Lornia", "Atlantis"]}, "Unknown region 'Atlantis'"),
        ({"region": "Lornia", "age": "child"}, "Unknown age 'child'.*Choose from: 'all'.$"),
        ({"region": []}, "no value"),
        ({"region": "Lornia", "Region": "Westfen"}, "twice"),
        ("region=Lornia", "Write select="),
    ],
)
def test_a_wrong_selection_is_explained(select, message):
    with pytest.raises(es.EpisimError, match=message):
        read(REGIONS, select=select)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REGIONS + "\ndate,region,deaths\n2024-03-16,Lornia,1", "second table"),
        (REGIONS + "2024-03-16,Lornia, North,0,all,3", "no header"),
    ],
)
def test_selecting_hides_no_fault_of_layout(text, message):
    assert message in refusal(text, select={"age": "all", "region": "Westfen"})


def test_rows_that_were_left_out_still_show_the_decimal_mark():
    assert values(read("day;country;cases\n1;Mu;1,250\n1;Oz;0,5", country="Mu")) == [1.25]


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("countriesAndAreas", "geoCode"),
        ("countriesAndTerritories", "countryterritoryCode"),
        ("Country/Region", "ISO3"),
        ("COUNTRY_AREA_TERRITORY", "COUNTRY_CODE"),
        ("CountryName", "CountryISO"),
        ("Entity", "Code"),
    ],
)
@pytest.mark.parametrize("country", ["north lornia", "LO"])
def test_country_finds_its_column_by_name_or_code(name, code, country):
    text = f"""reportDate,cases,{name},{code}
15/03/2024,9,North_Lornia,LO
14/03/2024,4,North_Lornia,LO
15/03/2024,70,Veldara,VE
14/03/2024,52,Veldara,VE"""
    cases = read(text, country=country)
    assert (dates(cases), values(cases)) == (["2024-03-14", "2024-03-15"], [4, 9])


def test_a_location_has_a_code_and_a_name():
    message = refusal(LOCATIONS)
    assert "missing=" not in message
    assert "duplicates=" not in message
    for options in (offered(message, "select"), offered(message, "country"), {"country": "01"}):
        assert read(LOCATIONS, **options).to_pandas().to_dict("list") == {"value": [20, 28]}


def test_a_country_outranks_a_location_of_the_same_name():
    assert values(read("day,location,country,cases\n1,Mu,Oz,1\n1,Ys,Mu,2", country="Mu")) == [2]


def test_without_a_country_column_the_message_offers_select():
    assert values(read(REGIONS, **offered(refusal(REGIONS, country="Lornia"), "select"))) == [
        30,
        44,
    ]


@pytest.mark.parametrize(
    "header", ["id", "FIPS", "IdLandkreis", "Region_Id", "areaCode", "ConditionSNOMED", "code3"]
)
def test_identifiers_are_not_series(header):
    assert list(read(f"day,{header},cases\n1,1001,5\n2,1002,6")) == ["cases"]


@pytest.mark.parametrize("header", ["covid", "typhoid", "long_covid", "county", "age", "long"])
def test_series_that_sound_like_identifiers_are_kept(header):
    assert values(read(f"day,{header}\n1,5\n2,6"), header) == [5, 6]


def test_a_fit_of_a_path_says_where_the_arguments_go():
    with pytest.raises(es.EpisimError, match=r"select=.*es\.read_cases"):
        as_cases(saved(REGIONS))


class TestDatesAcross:
    def test_one_country(self):
        cases = read(ACROSS, country="Lornia", earliest_year=2000)
        assert dates(cases) == ["2024-03-12", "2024-03-13", "2024-03-14", "2024-03-15"]
        assert values(cases, "value") == [1, 4, 9, 17]
        assert cases["value"].attrs == {"country": "Lornia"}

    def test_provinces_are_chosen_or_added(self):
        options = {"country": "Veldara", "earliest_year": 2000}
        message = refusal(ACROSS, **options)
        chosen, added = (
            read(ACROSS, **options, **offered(message, m)) for m in ("select", "duplicates")
        )
        assert values(chosen, "value") == [10, 25, 52, 70]
        assert values(added, "value") == [10, 27, 55, 77]

    @pytest.mark.parametrize(
        ("header", "first", "resolution"),
        [
            ("2024-03-12,2024-03-13", "2024-03-12", "day"),
            ("20240312,20240313", "2024-03-12", "day"),
            ("2024-W11,2024-W12", "2024-03-11", "week"),
            ("Mar 2024,Apr 2024", "2024-03-01", "month"),
            ("2023,2024", "2023", "year"),
            ("Week 11,Week 12", "11.0", "number"),
        ],
    )
    def test_any_label_and_any_spelling(self, header, first, resolution):
        text = (
            f"From,2024-03-01,2024-03-31\nWard,{header},Total\nA,1,2,3\nB,4,n/a,4\nSource: a nurse"
        )
        cases = read(text + "\nC,7,8,15", select={"ward": "C"})
        assert (dates(cases)[0], cases["time"].attrs["resolution"]) == (first, resolution)
        assert values(cases, "value") == [7, 8]

    def test_a_table_on_its_side(self):
        upright = "date,cases,deaths\n2024-03-12,1,0\n2024-03-13,4,1"
        expected = read(upright)
        turned = pd.read_csv(saved(upright), index_col=0).T
        xr.testing.assert_identical(es.read_cases(turned), expected)
        for corner in ("", "Date"):
            xr.testing.assert_identical(read(turned.to_csv(index_label=corner)), expected)

    @pytest.mark.parametrize(
        ("text", "names"),
        [
            ("week,2019,2020\n1,5,6\n2,7,8", ["2019", "2020"]),
            ("From,2024-03-01,2024-03-31\nPopulation,763\nday,a,b\n1,5,6\n2,7,8", ["a", "b"]),
            ("Years,2019,2020\nweek,a,2019\n1,5,6\n2,7,8", ["a", "2019"]),
            ("seen,country,w1,w2\n2024-03-01,Mu,5,6\n2024-03-02,Mu,7,8", ["w1", "w2"]),
            ("day,a,b\n1,2000,2001\n2,2002,2003", ["a", "b"]),
        ],
    )
    def test_long_tables_are_not_mistaken(self, text, names):
        assert list(read(text)) == names

    def test_a_date_that_heads_two_columns(self):
        text = "ward,2024-03-12,2024-03-13,2024-03-13\nA,1,2,3"
        assert values(read(text, **offered(refusal(text), "duplicates")), "value") == [1, 3]
