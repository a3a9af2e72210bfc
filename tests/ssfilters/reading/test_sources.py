"""Layouts that take more than three rows to recognise. Each holds the same twelve prices."""

import numpy as np
import pandas as pd
import pytest

from ssfilters.reading import ReadError, read_returns, read_series

PRICES = (1000 + 10 * np.sin(np.arange(12))).round(2)
DAYS = pd.bdate_range("2024-01-08", periods=12)
HOURS = pd.date_range("2024-01-08 20:00", periods=12, freq="h")
MONTHS = pd.date_range("2023-07-01", periods=12, freq="MS")

SOURCES = {
    "unix time, no header": ("", "{unix},{p}", DAYS),
    "unix time, odd name": ("stamp,close", "{unix}000,{p}", HOURS),
    "day numbers, odd name": ("Handelstag,Close", "{serial},{p}", DAYS),
    "months, no name": (",Close", "{t:%Y%m},{p}", MONTHS),
    "compact clock": ("", "{t:%Y%m%d %H%M%S};{p}", HOURS),
    "compact clock apart": ("<DATE>,<TIME>,<CLOSE>", "{t:%Y%m%d,%H%M%S},{p}", HOURS),
    "named zone": ("Date,Close", "{t:%Y%m%d %H:%M:%S} US/Eastern,{p}", HOURS),
    "asctime": ("Date,Close", "{t:%a %b %d %H:%M:%S %Y},{p}", HOURS),
    "javascript": ("Date,Close", "{t:%a %b %d %Y} 00:00:00 GMT+0100 (Central Time),{p}", DAYS),
    "several clocks": (
        "timeOpen;name;close;timestamp",
        "{t:%Y-%m-%d}T00:00:00Z;2781;{p};{t:%Y-%m-%dT%H:%M:%S}Z",
        DAYS + pd.Timedelta("23:59:59"),
    ),
    "repeated codes": ("Date,D1,Value,Decimals", "{t:%Y-%m},EUR1,{p},4", MONTHS),
    "crsp": ("PERMNO,date,PRC,SHROUT", "14593,{t:%Y%m%d},{p},{other}", DAYS),
    "split adjusted": ("Date,Close,Split Adjusted Close", "{t:%Y-%m-%d},{other},{p}", DAYS),
    "adjusted in french": ("Date,Clôture,Clôture ajustée", "{t:%Y-%m-%d},{other},{p}", DAYS),
    "adjusted in japanese": ("日付,終値,調整後終値", "{t:%Y/%m/%d},{other},{p}", DAYS),
    "yahoo's tooltips": (
        "Date\tClose Close price adjusted for splits.\tAdj Close Adjusted close price adjusted "
        "for splits and dividend and/or capital gain distributions.",
        "{t:%b %d, %Y}\t{other}\t{p}",
        DAYS,
    ),
}


def text_of(header, row, times):
    """The rows newest first, so that a time column which is overlooked shows."""
    rows = [
        row.format(t=t, p=p, other=p + 1, unix=t.value // 10**9, serial=t.toordinal() - 693594)
        for t, p in zip(times, PRICES, strict=True)
    ]
    return "\n".join([header, *reversed(rows)]).lstrip("\n") + "\n"


@pytest.mark.parametrize("source", SOURCES)
def test_source(source, file_of):
    values = read_series(file_of(text_of(*SOURCES[source]))).values
    assert list(values.items()) == list(zip(SOURCES[source][2], PRICES, strict=True))


@pytest.mark.parametrize(
    ("encoding", "date", "close"),
    [
        ("cp932", "日付", "終値"),
        ("gbk", "日期", "收盘价"),
        ("cp949", "날짜", "종가"),
        ("cp1251", "Дата", "Цена"),
        ("cp1252", "Date", "Clôture"),
    ],
)
def test_the_header_gives_the_code_page_away(encoding, date, close, file_of):
    text = text_of(f"{date},x,{close}", "{t:%Y-%m-%d},{other},{p}", DAYS)
    assert read_series(file_of(text.encode(encoding))).column == close


def test_whole_prices_are_not_taken_for_dates(file_of):
    rising = 45000 + np.arange(12) ** 2
    path = file_of("".join(f"{a},{b}\n" for a, b in zip(rising, PRICES, strict=True)))
    assert read_series(path, column="1").values.tolist() == rising.tolist()


def test_a_dividend_row_is_no_price(file_of):
    text = text_of("Date,Close", "{t:%Y-%m-%d},{p}", DAYS) + "2024-01-08,0.24 Dividend\n"
    assert read_series(file_of(text)).values.tolist() == PRICES.tolist()


@pytest.mark.parametrize("times", [[2023, 2024], ["202307", "202308"]])
def test_further_tables_are_left_out(times, file_of):
    first = "".join(f"{t:%Y%m}, {k - 6.5}, 0.1\n" for k, t in enumerate(MONTHS))
    second = "".join(f"{t}, 25.5, 4.5\n" for t in times)
    text = f"Made in 202407.\n\n,Mkt-RF,RF\n{first}\n Annual Factors\n,Mkt-RF,RF\n{second}\n(c)\n"
    reading = read_returns(file_of(text), holds="returns", column="Mkt-RF")
    assert list(reading.values.items()) == [(t, k - 6.5) for k, t in enumerate(MONTHS)]
    assert "another starts on line 17" in reading.describe()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",".join(map(str, PRICES)), "runs across line 1"),
        (",".join(["id", *map(str, DAYS.date)]) + "\nA" + ",1.5" * 12, "runs across line 1"),
        (text_of("Date,Close,Adj Close (net)", "{t:%Y-%m-%d},{other},{p}", DAYS), "several series"),
        (text_of("Date,A,B", "{t:%Y-%m-%d},1.9558,{p}", DAYS), "several series"),
    ],
)
def test_refusals(text, cause, file_of):
    with pytest.raises(ReadError, match=cause):
        read_series(file_of(text))
