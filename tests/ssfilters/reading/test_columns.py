import pytest

from ssfilters.reading import ReadError, read_all_returns, read_series

TWO_TICKERS = (
    "Price,Close,Close,Open,Open,Volume,Volume|Ticker,A,B,A,B,A,B|Date,,,,,,|"
    "2024-01-02,1.5,2.5,3,4,5,6|2024-01-03,1.6,2.6,4,5,6,7|2024-01-04,1.7,2.7,5,6,7,8"
)
LONG = "date,ticker,close,volume|" + "|".join(
    f"2024-01-0{day},{ticker},{base}.{day + 3},9"
    for day in (2, 3, 4)
    for ticker, base in (("A", 1), ("B", 2))
)


def with_header(header):
    count = header.count(",")
    rows = [f"2024-01-0{day}" + "".join(f",{n}.{day}" for n in range(count)) for day in (2, 3)]
    return "|".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "chosen"),
    [
        ("date,close,adjOpen,adjClose", "adjClose"),
        ("date,4. close,5. adjusted close", "5. adjusted close"),
        ("Date,Prev Close,Last,Close,VWAP", "Close"),
        ("date,unix,btc", "btc"),
        ("Date,Volume,AAPL", "AAPL"),
        ("Date,Open (USD),Close (USD),Volume", "Close (USD)"),
        ("Date,Return,Price", "Price"),
    ],
)
def test_the_preferred_column(header, chosen, file_of):
    assert read_series(file_of(with_header(header))).column == chosen


@pytest.mark.parametrize(
    "header",
    [
        "Date,USD,JPY",
        "Date,Gold price,Silver",
        "Date,A Adj Close,B Close",
        "Date,Close,Close",
        "Date,Open,High",
        "Date,Treasuries,High Yield",
    ],
)
def test_several_series_need_a_choice(header, file_of):
    path = file_of(with_header(header))
    with pytest.raises(ReadError, match=r"several series.*--column"):
        read_series(path)
    assert read_series(path, column="3").values.tolist() == [1.2, 1.3]


@pytest.mark.parametrize("text", [TWO_TICKERS, LONG])
def test_several_tickers(text, file_of):
    path = file_of(text)
    for column in (None, "close"):
        with pytest.raises(ReadError, match=r"(?i)several series: 'A close', 'B close';"):
            read_series(path, column=column)
    assert read_series(path, column="b").values.tolist() == [2.5, 2.6, 2.7]
    assert [name.lower() for name in read_all_returns(path)] == ["a close", "b close"]


def test_a_wrong_name_gets_the_right_ones(file_of):
    with pytest.raises(ReadError, match=r"did you mean 'Silver'.*'Gold', 'Silver'"):
        read_series(file_of(with_header("Date,Gold,Silver")), column="silvre")


def test_series_with_their_own_dates(file_of):
    path = file_of("Date,A,Date,B|2024-01-02,1.5,2024-01-03,2.5|2024-01-03,1.6,2024-01-05,2.6")
    with pytest.raises(ReadError, match="--date-column"):
        read_series(path, column="B")
    assert read_series(path, column="B", date_column="3").last == "2024-01-05"
