import math

import numpy as np
import pytest

from ssfilters.reading import ReadError, read_all_returns, read_returns, read_series, weekly_yen

NOISE = np.random.default_rng(0).standard_normal(100)


def column(values, header="x"):
    return "\n".join([header, *map(str, values)])


def test_returns_span_a_missing_quote_and_take_the_later_date(file_of):
    reading = read_returns(file_of("2024-01-04,121|2024-01-03,.|2024-01-02,110|2024-01-01,100"))
    assert reading.values.tolist() == pytest.approx([100 * math.log(1.1)] * 2)
    assert list(reading.values.index.day) == [2, 4]
    assert reading.describe().splitlines() == [
        "Read prices.csv, column 'column 2': 3 values, 2024-01-01 to 2024-01-04",
        "Rows skipped: 1 with no value",
        "Note: the rows were newest first; now sorted",
    ]


def test_returns_stand_as_they_are_with_their_gaps(file_of):
    path = file_of("Date,Close,Return|2024-01-01,5,|2024-01-02,6,.5|2024-01-03,,|2024-01-04,7,-2")
    np.testing.assert_array_equal(read_returns(path, holds="returns").values, [0.5, np.nan, -2])


@pytest.mark.parametrize(
    ("text", "holds", "cause"),
    [
        (column(NOISE), None, "looks like returns.*--returns"),
        (column(np.abs(NOISE)), None, "looks like returns"),
        (column([0.1, 0.2, 0.15], "Return"), None, "looks like returns"),
        (column(1 + NOISE / 100), None, "gross returns"),
        (column(1 + NOISE / 100), "returns", "gross returns"),
        (column(100 + NOISE.cumsum()), "returns", "looks like prices"),
        (column([*NOISE, -99.99]), "returns", "line 102.*--missing=-99.99"),
        (column([5.5, 0, 6.5]), None, "non-positive price, first 0 on line 3"),
        (column([*(100 + NOISE.cumsum()), -37.6]), None, "non-positive price"),
        (column([5.5] * 4), None, "constant"),
        (column([0] * 4), "returns", "constant"),
        (column([5.5]), None, "too few"),
    ],
)
def test_values_that_are_not_what_they_should_be(text, holds, cause, file_of):
    with pytest.raises(ReadError, match=cause):
        read_returns(file_of(text), holds=holds)


def test_prices_can_be_insisted_on(file_of):
    assert len(read_returns(file_of(column(1 + NOISE / 100)), holds="prices").values) == 99


def test_a_split_and_a_long_gap_are_pointed_out(file_of):
    path = file_of("2024-01-01,100|2024-01-02,101|2024-01-03,50|2024-01-04,51|2024-06-03,52")
    text = read_returns(path).describe()
    assert "from 101 to 50 on line 3" in text
    assert "no values between 2024-01-04 and 2024-06-03" in text


def test_one_bad_series_does_not_lose_the_others(file_of):
    found = read_all_returns(file_of("Date,a,b,c,Volume|2024-01-01,1,2,,7|2024-01-02,1.1,0,,8"))
    assert list(found) == ["a", "b", "c"]
    assert found["a"].values.tolist() == pytest.approx([100 * math.log(1.1)])
    assert "non-positive" in str(found["b"])
    assert "no values" in str(found["c"])


def test_the_bundled_series():
    yen = weekly_yen()
    assert (len(yen.values), yen.first, yen.last) == (1408, "1999-01-06", "2025-12-31")
    # The bank's rates for the first day were 131.42 yen and 1.1743 dollars to the euro.
    assert 131.42 / 1.1743 * math.exp(yen.values.sum() / 100) == pytest.approx(156.672, abs=2e-3)
    assert "European Central Bank" in yen.describe()


@pytest.mark.parametrize(
    ("name", "column", "count", "first", "last"),
    [
        ("bundesbank_usd_eur", None, 214, ("2021-06-21", 1.1891), ("2022-04-14", 1.0878)),
        ("ecb_eurofxref-hist", "JPY", 300, ("2023-12-28", 156.57), ("2025-02-28", 156.96)),
        ("frb_h10_gbp", None, 288, ("2023-04-10", 1.2358), ("2024-05-31", 1.2738)),
        ("frb_h10_jpy_resaved", None, 286, ("2021-11-08", 113.15), ("2022-12-30", 131.81)),
        ("frb_h15_yields", "RIFLGFCY10_N.B", 290, ("2021-03-05", 1.56), ("2022-04-28", 2.85)),
        ("fred_new_DEXJPUS", None, 286, ("2024-05-20", 156.09), ("2025-07-11", 147.29)),
        ("fred_old_DEXJPUS", None, 288, ("2022-07-25", 136.72), ("2023-09-15", 147.83)),
    ],
)
def test_real_downloads(name, column, count, first, last, data_folder):
    reading = read_series(data_folder / "raw" / f"{name}.csv", column=column)
    assert reading.count == count
    assert (reading.first, reading.values.iloc[0]) == first
    assert (reading.last, reading.values.iloc[-1]) == last
    assert sum(reading.skipped.values()) + count > 300


def test_real_returns_match_a_plain_reader(data_folder, real_returns):
    found = read_returns(data_folder / "usdjpy_daily.csv").values
    np.testing.assert_array_equal(found, real_returns("usdjpy_daily.csv"))


def test_a_doubt_about_scale_alone_does_not_stop_returns(file_of):
    path = file_of("2024-01-01;1.200|2024-01-02;1.320")
    assert read_returns(path).values.tolist() == pytest.approx([100 * math.log(1.1)])
    with pytest.raises(ReadError, match="--decimal"):
        read_returns(path, holds="returns")
