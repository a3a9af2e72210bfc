"""The files of a portfolio, and `ssfilters portfolio`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ssfilters import ReadError, load_model
from ssfilters._core.notes import codes
from ssfilters.cli import main
from ssfilters.portfolio.files.read import read_portfolio


@pytest.fixture(autouse=True)
def prices(returns, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = 50 * (1 + returns[:120] / 100).cumprod().set_axis(["AAPL", "LOW", "BRK.B"], axis=1)
    table.iloc[:30, 0] = table.iloc[60, 1] = np.nan
    table.to_csv("wide.csv")
    return table


def simple_returns(prices):
    columns = {name: 100 * one.dropna().pct_change().iloc[1:] for name, one in prices.items()}
    return pd.concat(columns, axis=1, sort=True)


def test_wide_long_and_separate_files_give_one_table(prices):
    long = prices.melt(ignore_index=False, var_name="ticker", value_name="close").dropna()
    long.assign(volume=1000 + np.arange(len(long))).to_csv("long.csv")
    prices.add_suffix(" Adj Close").to_csv("named.csv")
    for hour, (name, one) in enumerate(prices.items()):
        bars = pd.DataFrame({"Open": one * 1.001, "Close": one, "Volume": 7 + np.arange(120)})
        bars.dropna().shift(9 + hour, "h").to_csv(f"{name}.csv")
    for files in (["wide.csv"], ["long.csv"], ["named.csv"], [f"{name}.csv" for name in prices]):
        held = read_portfolio(files)
        assert sorted(held.returns) == sorted(prices)
        assert held.returns.index.equals(prices.index[1:])
        np.testing.assert_allclose(held.returns[prices.columns], simple_returns(prices), atol=1e-9)
    assert "closing-hours" in codes(held.warnings)


def test_months_that_end_on_different_days_are_one_row(prices):
    ends = pd.date_range("2010-01-01", periods=120, freq="BME", name="date")
    prices["LOW"].set_axis(ends).to_csv("a.csv")
    prices["BRK.B"].set_axis(ends + pd.offsets.MonthEnd(0)).to_csv("b.csv")
    assert read_portfolio(["a.csv", "b.csv"]).returns.count().tolist() == [118, 119]
    assert len(read_portfolio(["a.csv", "b.csv"]).returns) == 119


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("AAPL=0.6,LOW=0.5,BRK.B=-0.1", None),
        ("aapl: 60%, low: 50%, brk.b: -10%", None),
        ("AAPL=0,6;LOW=0,5;BRK.B=-0,1", None),
        ("60,50,-10", None),
        ("AAPL=6000,LOW=5000,BRK.B=-1000", 10_000),
        ("ticker,weight\nAAPL,0.6\nLOW,0.5\nBRK.B,-0.1\nTotal,1\n", None),
        ("AAPL,0.6\nLOW,0.5\nBRK.B,-0.1\n", None),
        ("My fund\n\nAsset;Weight (%)\nAAPL;60,0\nLOW;50,0\nBRK.B;-10,0\n", None),
        ('ticker,amount\nAAPL,"6,000"\nLOW,"5,000"\nBRK.B,"-1,000"\n', 10_000),
        ("ticker;amount\nAAPL;6.000\nLOW;5.000\nBRK.B;-1.000\n", 10_000),
        ("AAPL,LOW,BRK.B\n0.6,0.5,-0.1\n", None),
        ('{"AAPL": 0.6, "LOW": 0.5, "BRK.B": -0.1}\n', None),
        (
            'Name,Symbol,Price,Value\nA,AAPL,3,"$6,000.00"\nB,LOW,4,"$5,000.00"\nC,BRK.B,5,"($1,000.00)"\n',
            10_000,
        ),
    ],
)
def test_holdings_as_people_write_them(text, value):
    Path("w.csv").write_text(text)
    held = read_portfolio(["wide.csv"], "w.csv" if "\n" in text else text)
    assert held.weights.tolist() == pytest.approx([0.6, 0.5, -0.1])
    assert held.value == value


@pytest.mark.parametrize(
    ("text", "value", "weights"),
    [
        ("AAPL=60,LOW=30", 1e6, [0.6, 0.3]),
        ("AAPL=100,LOW=-100", 1e6, [1, -1]),
        ("AAPL=6000,LOW=3000", 1e4, [0.6, 0.3]),
        ("AAPL=5050,LOW=-4950", None, [0.505, -0.495]),
    ],
)
def test_percent_and_money_are_told_apart(text, value, weights):
    held = read_portfolio(["wide.csv"], text, value=value)
    assert held.weights.tolist() == pytest.approx(weights)
    assert codes(held.warnings) & {"weights-sum", "gross-value"}


def test_filled_holidays_are_not_calm_days(prices):
    whole = prices.dropna()
    whole.asfreq("B").ffill().to_csv("filled.csv")
    held = read_portfolio(["filled.csv"])
    np.testing.assert_allclose(held.returns, simple_returns(whole), atol=1e-9)
    assert "stale-returns" in codes(held.warnings)
    (coarse := (whole * 2).round()).to_csv("coarse.csv")
    assert (coarse.diff() == 0).all(axis=1).any()
    assert len(read_portfolio(["coarse.csv"]).returns) == len(whole) - 1


def test_shares_cash_and_assets_that_are_not_held(prices):
    Path("w.csv").write_text("symbol,shares\nAAPL,10\nLOW,20\ncash,500\n")
    held, amounts = read_portfolio(["wide.csv"], "w.csv"), prices.iloc[-1, :2] * [10, 20]
    assert held.value == pytest.approx(amounts.sum() + 500)
    assert held.weights.tolist() == pytest.approx((amounts / held.value).tolist())
    assert codes(held.warnings) == {"not-held", "shares"}
    prices.assign(deposit=1.0).to_csv("wide.csv")
    assert not read_portfolio(["wide.csv"]).returns["deposit"].any()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("AAPL=0.6,MSFT=0.4", "'MSFT', which is not among the assets"),
        ("AAPL=0.6,aapl=0.4", "AAPL more than once"),
        ("0.6,0.4", "2 numbers for 3 assets"),
        ("AAPL=1,000,LOW=2,000", "no thousands marks"),
        ("absent.csv", "no file has that name"),
        ("asset,weight\nAAPL,0.5\nLOW,0.3\nMSFT,0.2\n", "'MSFT', which is not"),
        ("asset,weight\nAAPL,0.5\nLOW,half\n", "'half' is not a number"),
        ("asset,weight\nAAPL,0.5\nLOW,\n", "'LOW' has no number"),
        ("asset,old,new\nAAPL,0.5,0.4\nLOW,0.5,0.6\n", "'old', 'new' all hold numbers"),
    ],
)
def test_bad_holdings_are_refused_by_their_cause(text, cause):
    Path("w.csv").write_text(text)
    with pytest.raises(ReadError, match=cause):
        read_portfolio(["wide.csv"], "w.csv" if "\n" in text else text)


def run(line, status=0):
    result = CliRunner().invoke(main, ["portfolio", "-q", *line.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_the_command_gives_the_models_risk_in_money(prices):
    common = "wide.csv --horizon 2 --paths 1000 --weights AAPL=600,LOW=500,BRK.B=-100"
    text = run(f"{common} --save m.json --stress low=-3").stdout
    assert Path("out/wide_portfolio.png").stat().st_size > 20_000
    record = json.loads(run(f"{common} --model m.json --json --no-pictures --short").stdout)
    model, y = load_model("m.json"), simple_returns(prices)
    long, short = (model.forecast(y, weights=[0.6, 0.5, -0.1], short=one) for one in (False, True))
    assert f"{10 * long.value_at_risk[1]:.3f}"[:4] in text.partition("In money, on 1,000")[2]
    assert "Stress: if LOW moves by -3%" in text
    assert record["money"]["expected_shortfall"] == pytest.approx(10 * short.expected_shortfall[1])
    matrix = pd.read_csv("out/wide_portfolio_covariance.csv", index_col=0)
    assert matrix.to_numpy() == pytest.approx(long.covariance.to_numpy())

    assert "whose returns on the same dates" not in str(record["warnings"])
    prices.set_axis(["LOW", "AAPL", "BRK.B"], axis=1).to_csv("wide.csv")
    assert "LOW: The model was fitted to" in run(f"{common} --model m.json --no-pictures").stdout
    (y / 100).to_csv("wide.csv")
    assert "these are fractions" in run(f"{common} --model m.json --returns", 1).output


def test_a_saved_model_brings_its_timezone(prices):
    days = pd.bdate_range(end="2024-03-15", periods=20)  # the clocks change on March 10
    hours = pd.DatetimeIndex([day + pd.Timedelta(hours=10 + k) for day in days for k in range(6)])
    local = prices[["LOW", "BRK.B"]].set_axis(hours.rename("time"))
    utc, zone = local.tz_localize("America/New_York").tz_convert(None), "America/New_York"

    def forecast(table, flags):
        table.to_csv("p.csv")
        record = json.loads(run(f"p.csv --horizon 1 --json --no-pictures {flags}").stdout)
        return Path("out/p_portfolio_forecast.csv").read_text(), str(record["warnings"])

    fitted, _ = forecast(utc, f"--timezone {zone} --save m.json")
    assert "2024-03-18 10:00" in fitted
    for table in (utc, local):
        again, warnings = forecast(table, "--model m.json")
        assert again == fitted
        assert "--timezone" not in warnings
        assert "not these" not in warnings
    assumed, warnings = forecast(utc[:-30], "--model m.json")
    assert assumed == forecast(utc[:-30], f"--model m.json --timezone {zone}")[0]
    assert "give --timezone UTC" in warnings


def test_returns_as_fractions_give_the_same_money(prices):
    for name, factor in [("percent", 1), ("fraction", 0.01)]:
        (factor * simple_returns(prices).iloc[:, 1:]).to_csv(f"{name}.csv")
    line = "{}.csv --returns --value 1e6 --horizon 1 --json --no-pictures"
    first, second = (json.loads(run(line.format(one)).stdout) for one in ("percent", "fraction"))
    assert (first["unit"], second["unit"]) == ("percent", "fraction")
    assert first["money"]["value_at_risk"] == pytest.approx(second["money"]["value_at_risk"], 1e-4)


def test_the_bundled_basket_and_the_commands_refusals(prices):
    text = run("--start 2025-09 --weights USD=0.5,JPY=0.5 --horizon 1 --no-pictures").stdout
    assert "Assets: USD, JPY" in text
    prices["LOW"][:60].to_csv("early.csv"), prices["BRK.B"][60:].to_csv("late.csv")
    assert "early and late have no dates in common" in run("early.csv late.csv", 1).output
    assert "more than once" in run("wide.csv wide.csv", 1).output
    assert "--unit needs --returns" in run("wide.csv --unit percent", 2).output
    prices.assign(LOW=prices["LOW"] - 50).to_csv("bad.csv")
    assert "LOW (bad.csv)" in run("bad.csv", 1).output
