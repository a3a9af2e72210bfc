"""`ssfilters forecast` on files as they come: each gives the clean file's figure, or a warning."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ssfilters import fit_volatility, load_model, read_returns
from ssfilters.cli import main
from ssfilters.cli.reports import formats

DAYS = pd.bdate_range(end="2024-04-19", periods=300)
SPRING = pd.bdate_range("2024-02-12", "2024-03-15")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(table, flags="", status=0):
    table.to_csv("p.csv")
    words = ["forecast", "p.csv", "--horizon", "1", *flags.split()]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def forecast(table, flags=""):
    record = json.loads(run(table, f"--json --no-pictures {flags}").stdout)
    return record | record["forecast"][0]


def warned(record, words):
    return any(words in warning for warning in record["warnings"])


@pytest.fixture
def figures(monkeypatch):
    drawn, save = [], formats.png_bytes
    monkeypatch.setattr(formats, "png_bytes", lambda figure: drawn.append(figure) or save(figure))
    return drawn


@pytest.fixture
def half_hours(bars_at, session_times):
    return bars_at(session_times(SPRING, 9.5, 6.5), np.tile([0.9] + [0.2] * 12, len(SPRING)))


def test_offsets_and_utc_give_mondays_open(half_hours):
    local, zoned = forecast(half_hours, "--save m.json"), half_hours.tz_localize("America/New_York")
    assert local["date"] == "2024-03-18 09:30:00"
    before_the_close = pd.read_csv("out/p_history.csv")["value_at_risk"].iloc[-1]
    assert local["value_at_risk"] / before_the_close == pytest.approx(0.9 / 0.2, rel=0.35)
    assert forecast(zoned)["forecast"] == local["forecast"]
    converted = forecast(zoned.tz_convert(None), "--timezone America/New_York --model m.json")
    assert converted["forecast"] == local["forecast"]
    assert warned(converted, "same clock")


def test_a_saved_model_brings_its_timezone(half_hours):
    zoned = half_hours.tz_localize("America/New_York")
    utc, zone = zoned.tz_convert(None), "--timezone America/New_York"
    fitted = forecast(utc, f"{zone} --save m.json")
    for table in (utc, zoned.tz_convert("UTC"), zoned, half_hours):
        again = forecast(table, "--model m.json --save again.json")
        assert again["forecast"] == fitted["forecast"]
        assert not warned(again, "--timezone")
    assert forecast(utc, "--model again.json")["forecast"] == fitted["forecast"]

    # Without the rows that the model remembers, nothing shows which clock the file keeps.
    given = forecast(utc[:-26], f"--model m.json {zone}")
    assumed = forecast(utc[:-26], "--model m.json")
    assert assumed["forecast"] == given["forecast"]
    assert warned(assumed, "give --timezone UTC")
    assert not warned(given, "--timezone")
    local = forecast(half_hours[:-26], "--model m.json --timezone UTC")
    assert local["forecast"] == given["forecast"]
    assert warned(local, "same clock")
    named = half_hours[:-26].rename(index=lambda time: f"{time} EST")
    assert warned(forecast(named, "--model m.json"), "cannot apply")


def test_a_model_that_an_earlier_release_fitted_in_utc_keeps_its_numbers(half_hours):
    zoned = half_hours[:-65].tz_localize("America/New_York")
    fitted = forecast(zoned.tz_convert(None), "--save m.json")
    record = json.loads(Path("m.json").read_text())
    record["about"] = {name: record["about"][name] for name in ("source", "column", "differences")}
    Path("m.json").write_text(json.dumps(record))
    assert forecast(zoned, "--model m.json")["forecast"] == fitted["forecast"]


def test_the_picture_shows_trading_hours_and_covers_no_curve(half_hours, figures):
    run(half_hours, "--horizon 2 --paths 1024")
    whole, _, losses = figures[0].axes
    assert set(np.diff(whole.lines[0].get_xdata())) == {1}
    assert whole.get_xticklabels()[0].get_text() == "2024-02-12"
    for axes in (whole, losses):
        legend = axes.get_legend().get_window_extent()
        for line in axes.lines:
            assert not legend.count_contains(axes.transData.transform(line.get_xydata()))


def test_a_vast_loss_is_called_a_log_return(bars_at, figures):
    months = bars_at(pd.date_range(end="2024-06-30", periods=100, freq="ME"), 25)
    text = run(months, "--horizon 10 --paths 1024").stdout
    loss = pd.read_csv("out/p_forecast.csv")["total_value_at_risk"].iloc[-1]
    assert loss > 100
    assert f"a fall of {100 - 100 * math.exp(-loss / 100):.2f}%" in text
    assert "log return" in figures[0].axes[-1].get_ylabel()


def test_short_gives_the_risk_of_a_rise(bars_at):
    table = bars_at(DAYS)
    short, reading = forecast(table, "--short --save m.json"), read_returns("p.csv")
    model, inputs = load_model("m.json"), {"high_low": reading.high_low}
    # Independently: a next return of that size lies at the 99th percentile.
    tomorrow = pd.Timestamp(short["date"])
    y = pd.concat([reading.values, pd.Series({tomorrow: short["value_at_risk"]})])
    ranges = reading.high_low.reindex(y.index)
    assert model.pit(y, high_low=ranges).iloc[-1] == pytest.approx(0.99, abs=1e-5)
    history = pd.read_csv("out/p_history.csv")
    np.testing.assert_allclose(
        history["value_at_risk"], model.value_at_risk(reading.values, short=True, **inputs)
    )
    assert short["coverage"]["exceedances"] == (history["return"] > history["value_at_risk"]).sum()
    text = run(table, "--short --model m.json --no-pictures").stdout
    limit = reading.last_price * math.exp(short["value_at_risk"] / 100)
    assert short["short"]
    assert f"above {limit:.5g}" in text


class TestScheduled:
    @pytest.fixture
    def table(self, bars_at):
        days = pd.bdate_range(DAYS[0], periods=len(DAYS) + 5)
        event = np.arange(len(days)) % 10 == 1
        table = bars_at(days, 1 + 2 * event).assign(event=event.astype(int))
        table.iloc[-5:, :4] = np.nan
        return table

    def test_the_rows_ahead_are_read(self, table):
        flags = "--horizon 3 --paths 4096"
        found = forecast(table, f"--scheduled event --save m.json {flags}")
        plain, eventful, _ = (step["value_at_risk"] for step in found["forecast"])
        assert (eventful / plain, found["warnings"]) == (pytest.approx(3, rel=0.25), [])
        only_the_event = table.drop(table.index[[-5, -3, -2, -1]])
        for other in (table[::-1], only_the_event):
            assert forecast(other, f"--model m.json {flags}")["forecast"] == found["forecast"]
        holiday = forecast(table.drop(table.index[-5]), "--model m.json")
        assert holiday["date"] == "2024-04-23"
        assert holiday["value_at_risk"] > 2 * plain
        sunday = only_the_event.rename({table.index[-4]: pd.Timestamp("2024-04-21")})
        assert warned(forecast(sunday, "--model m.json"), "falls on no step ahead")

    def test_rows_ahead_are_stale_only_if_a_closing_value_fills_them(self, table):
        level = 16 * np.exp(0.1 * np.sin(np.arange(len(table))))
        ahead = table.assign(IV=np.where(table["Close"].isna(), np.nan, level))
        assert forecast(ahead, "--scheduled event --regressor IV --save m.json")["warnings"] == []
        assert warned(forecast(table.assign(IV=level), "--model m.json"), "is stale")

    @pytest.mark.slow
    def test_with_uncertain_parameters_and_without_dates(self, table):
        table = table.drop(table.index[-5])
        sure = forecast(table, "--scheduled event --date-format none")["value_at_risk"]
        unsure = forecast(table, "--scheduled event --parameter-uncertainty --paths 8192")
        assert sure > 5
        assert unsure["value_at_risk"] == pytest.approx(sure, rel=0.15)


def test_doubts_about_the_last_rows_reach_the_json_and_the_summary(bars_at):
    table = bars_at(DAYS).assign(Volume=1000)
    clean, close = forecast(table, "--save m.json"), table["Close"].iloc[-1]
    assert clean["warnings"] == []
    later = pd.bdate_range("2024-04-22", periods=40, name="Date")
    flat = pd.DataFrame(close, later, table.columns).assign(Volume=0)
    started = flat[:1].assign(High=close * 1.0005, Close=close * 1.0002, Volume=900)
    bad_low = table.assign(Low=np.append(table["Low"][:-1], close / 2))
    cases = {
        "is stale": pd.concat([table, flat]),
        "unfinished": pd.concat([table, started]),
        "out of keeping": bad_low,
    }
    for words, one in cases.items():
        found = forecast(one, "--model m.json")
        assert warned(found, words)
        assert found["value_at_risk"] == pytest.approx(clean["value_at_risk"], rel=0.15)
    assert run(bad_low, "--model m.json --no-pictures").stdout.count("Warning: The high and") == 1
    assert forecast(bad_low, "--no-ranges")["warnings"] == []
    both = pd.DataFrame(
        {"A": cases["is stale"]["Close"], "B": bars_at(DAYS.append(later))["Close"]}
    )
    assert "Warning (A): The price is stale" in run(both, "--all-columns --no-pictures").stdout


def test_a_weeks_extra_row_changes_nothing(bars_at):
    weeks = bars_at(pd.date_range(end="2023-09-25", periods=260, freq="W-MON"))
    extra = weeks[-1:].shift(4, freq="D").assign(High=weeks["Close"].iloc[-1] * 1.001)
    found = forecast(pd.concat([weeks, extra]))
    assert (found["forecast"], found["date"]) == (forecast(weeks)["forecast"], "2023-10-02")


def test_differences_of_an_adjusted_close(bars_at):
    table = bars_at(DAYS)
    raw = table.mul(np.repeat([7, 1], 150), axis=0).assign(**{"Adj Close": table["Close"]})
    expected = forecast(table, "--differences")["value_at_risk"]
    assert forecast(raw, "--differences")["value_at_risk"] == pytest.approx(expected, rel=1e-4)


def test_a_saved_model_doubts_another_series_but_not_a_revised_one(bars_at):
    closes = bars_at(DAYS)["Close"]
    forecast(closes, "--save m.json")
    assert forecast((0.98 * closes).round(2), "--model m.json")["warnings"] == []
    assert forecast(bars_at(DAYS, 4, seed=1)["Close"], "--model m.json")["warnings"]
    assert forecast(bars_at(DAYS, seed=1)["Close"], "--model m.json")["warnings"]
    weeks = bars_at(pd.date_range(end="2020-01-03", periods=300, freq="W-FRI"), seed=2)
    assert warned(forecast(weeks["Close"], "--model m.json"), "7 days apart")


def test_a_model_of_a_calm_series_warns_of_a_wild_one(bars_at):
    forecast(bars_at(DAYS, 0.5)["Close"], "--save m.json")
    # On other dates, so that only the returns' size can tell.
    wild = bars_at(DAYS + pd.Timedelta(weeks=100), 2.5, seed=1)["Close"]
    assert warned(forecast(wild, "--model m.json"), "the risk may be too low")


def test_the_models_own_warnings_about_the_data_reach_the_json(bars_at):
    returns = np.log(bars_at(DAYS)["Close"]).diff().dropna().rename("Return")
    returns.iloc[100] = math.log(100)
    assert warned(forecast(returns, "--returns"), "out of all proportion")


def test_a_smoothed_funds_total_is_that_of_its_assets():
    shocks = pd.Series(np.random.default_rng(0).standard_normal(1500))
    returns = 0.4 * shocks.ewm(alpha=0.65, adjust=False).mean() / 0.65  # autocorrelation 0.35
    nav = 100 * np.exp(returns.cumsum() / 100).set_axis(pd.bdate_range("2019", periods=1500))
    first, *_, last = forecast(nav.rename("NAV"), "--horizon 10 --paths 8192")["forecast"]
    widening = np.linalg.norm(np.cumsum(0.35 ** np.arange(10)))
    assert last["total_value_at_risk"] / first["value_at_risk"] == pytest.approx(widening, rel=0.2)


def test_a_calm_regressor_moves_toward_its_usual_level(bars_at):
    days, shocks = pd.bdate_range("2019", periods=1000), np.random.default_rng(0).normal(size=1000)
    shocks[-12:] = -1.2
    level = np.exp(pd.Series(shocks).ewm(alpha=0.05, adjust=False).mean().to_numpy() * 2.5)
    table = bars_at(days, np.append(1, level[:-1]))[["Close"]].assign(IV=16 * level)
    first, *_, last = forecast(table, "--regressor IV --horizon 60 --paths 2048")["forecast"]
    assert first["volatility"] == pytest.approx(level[-1], rel=0.3)
    # The log level is an autoregression of slope 0.95, with shocks of 0.125.
    usual = np.log(level).mean()
    centre, variance = usual + 0.95**59 * (np.log(level[-1]) - usual), 0.125**2 / (1 - 0.95**2)
    assert last["volatility"] == pytest.approx(np.exp(centre + variance / 2), rel=0.1)


def test_daily_uses_the_realized_range(bars_at, session_times):
    hours = bars_at(session_times(DAYS, 9, 8, 60), 0.35)
    found, days = forecast(hours, "--daily --save m.json"), read_returns("p.csv", daily=True)
    assert found["params"] == pytest.approx(
        fit_volatility(days.values, high_low=days.high_low).params
    )
    assert (found["date"], found["n"], found["warnings"]) == ("2024-04-22", 299, [])
    plain = hours.resample("B").agg({"High": "max", "Low": "min", "Close": "last"})
    assert warned(forecast(plain, "--model m.json"), "realized ranges from --daily")
    assert "--daily" in run(hours["Close"], "--model m.json", 1).stderr.splitlines()[-1]


def test_a_calendar_dates_the_steps(bars_at):
    library = pytest.importorskip("exchange_calendars")
    days = library.get_calendar("XNYS", start="2023-01-01", end="2024-03-28").sessions
    found = forecast(bars_at(days), "--calendar XNYS")
    assert (found["date"], found["warnings"]) == ("2024-04-01", [])


@pytest.mark.parametrize(
    "flags",
    ["--timezone Mars/Olympus", "--calendar MARS", "--daily", "--paths 4194304 --horizon 10000"],
)
def test_bad_input_is_refused_before_the_fit(flags, bars_at):
    error = run(bars_at(DAYS), flags, 2 if "paths" in flags else 1).stderr
    assert flags.split()[0] in error.splitlines()[-1]
    assert "Fitting" not in error
