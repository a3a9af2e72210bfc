import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial

from ratdens import mixture, student_t
from ssfilters import RationalSV, fit_volatility, load_model
from ssfilters.errors import DataWarning

SAMPLES = Path(__file__).parents[3] / "samples"
SKEWED = mixture([student_t(5, -0.3, 0.8), student_t(5, 1.0)], [0.7, 0.3])


@pytest.mark.parametrize(
    "model",
    [
        RationalSV(0.9, 0.3, 1.2, degree=2, noise_df=9, mean=0.1),
        RationalSV(0.9, 0.3, 1.2, polynomial=[1, 0.5, 0.3], noise=SKEWED, initial=student_t(7)),
        RationalSV(0.9, 0.3, 1.2, polynomial=Polynomial([1, 0, 1], domain=[0, 4])),
    ],
)
def test_the_papers_model_comes_back_whole(model, bars, tmp_path):
    model.save(tmp_path / "m.json")
    logliks = [
        one.filter(bars["y"][:30], "quadrature").loglik
        for one in (model, load_model(tmp_path / "m.json"))
    ]
    assert logliks[0] == logliks[1]


def test_a_fitted_model_comes_back_whole_and_takes_a_new_row(half_hours, tmp_path):
    inputs = {"high_low": half_hours.abs() + 0.1, "regressors": {"x": np.cos(np.arange(1400.0))}}
    early = {
        "high_low": inputs["high_low"][:-1],
        "regressors": {"x": inputs["regressors"]["x"][:-1]},
    }
    model = fit_volatility(half_hours[:-1], lagged=["x"], **early).model
    model.save(tmp_path / "m.json")
    loaded = load_model(tmp_path / "m.json")
    assert loaded == model
    tables = [one.forecast(half_hours, 2, **inputs).to_frame() for one in (model, loaded)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize("name", json.loads((SAMPLES / "volatility-models-1.json").read_text()))
def test_version_1_still_opens_and_gives_its_figures(name, tmp_path):
    sample = json.loads((SAMPLES / "volatility-models-1.json").read_text())[name]
    (tmp_path / "m.json").write_text(json.dumps(sample["file"]))
    model, steps = load_model(tmp_path / "m.json"), np.arange(200.0)
    hours = pd.to_timedelta(24 * (steps // 5) + 10 + steps % 5, "h")
    y = pd.Series(
        np.sin(steps**2) * (1 + 4 * (steps % 63 == 0)), pd.Timestamp("2023-01-02") + hours
    )
    inputs = (
        {"high_low": y.abs() + 0.5, "regressors": {"x": np.cos(steps)}} if sample["inputs"] else {}
    )
    last = model.filter(y, "quadrature", **inputs)
    assert last.loglik == pytest.approx(sample["loglik"], abs=1e-5)
    assert last.upper.iloc[-1] == pytest.approx(sample["upper"], rel=2e-3)


@pytest.mark.parametrize("name", json.loads((SAMPLES / "volatility-models-2.json").read_text()))
def test_version_2_still_opens_and_gives_its_figures(name, tmp_path):
    sample = json.loads((SAMPLES / "volatility-models-2.json").read_text())[name]
    (tmp_path / "m.json").write_text(json.dumps(sample["file"]))
    model, rows = load_model(tmp_path / "m.json"), pd.DataFrame(sample["rows"])
    rows.index = pd.bdate_range("2023-01-02", periods=len(rows))
    inputs = {"realized": rows.get("realized"), "regressors": rows[model.regressor_names]}
    assert model.filter(rows["y"], "quadrature", **inputs).loglik == pytest.approx(
        sample["loglik"], abs=1e-5
    )
    inputs["regressors"] = {"iv": rows["iv"], "news": [*rows["news"], 0, 0, 1, 0, 0]}
    total = model.forecast(rows["y"], 5, short=True, **inputs).total_value_at_risk.iloc[-1]
    assert total == pytest.approx(sample["total_value_at_risk"], rel=0.02)
    assert model.scale.ceiling == sample["file"]["model"].get("ceiling")


def test_version_3_still_opens_and_only_an_earlier_law_of_ranges_warns(tmp_path):
    sample = json.loads((SAMPLES / "volatility-model-3.json").read_text())
    (path := tmp_path / "m.json").write_text(json.dumps(sample["file"]))
    model, (y, high_low) = load_model(path), sample["rows"].values()
    assert model.filter(y, "quadrature", high_low=high_low).loglik == pytest.approx(
        sample["loglik"], abs=1e-5
    )
    ahead = model.forecast(y, 60, paths=4096, high_low=high_low)
    assert ahead.volatility[-1] == pytest.approx(sample["volatility"], rel=0.02)
    assert not ahead.notes

    path.write_text(spoil("model.range_law.coefficients", None)(sample["file"] | {"version": 2}))
    assert not load_model(path).forecast(y, 20, paths=1024, high_low=high_low).notes
    with pytest.warns(DataWarning, match="Fit it again"):
        (note,) = load_model(path).forecast(y, 21, paths=1024, high_low=high_low).notes
    assert note.code == "drifting-ranges"


def spoil(path, value):
    def change(record):
        *parents, last = path.split(".")
        place = record
        for key in parents:
            place = place[int(key) if key.isdigit() else key]
        place.pop(last) if value is None else place.update({last: value})
        return json.dumps(record)

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda record: json.dumps(record)[:200], "damaged, or is not a saved model"),
        (lambda record: "[1]", "not a saved model"),
        (spoil("version", 4), "version 4 .* upgrade"),
        (spoil("model.params.crash_weight", 1.5), "weight must lie"),
        (spoil("kind", "os.system"), "no model is of the kind"),
        (spoil("model.params.skew", None), "has no 'skew'"),
        (spoil("model.params.range_fast", "much"), "range_fast must be a finite number"),
        (spoil("model.params.psi", float("nan")), "it holds NaN"),
        (spoil("model.params.a", 1.5), "between -1 and 1"),
        (spoil("model.params.more", 1.0), "no parameter more"),
        (spoil("model.unit", 0.0), "damaged"),
        (spoil("model.range_law", None), "has no 'range_law'"),
        (spoil("model.range_law.coefficients", [0.5]), "a coefficient for each"),
        (spoil("model.range_law.slope", "much"), "slope must be a finite number"),
        (spoil("model.terms.0.kind", "Magic"), "'Magic' is unknown"),
        (spoil("model.terms.0.decays", [0.5, 2.0]), "decay"),
        (spoil("model.terms.0.decays", [0.5]), "damaged"),
        (spoil("model.terms.1.quarters", 10**9), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_names_the_cause(ranged_fit, tmp_path, change, cause):
    ranged_fit.model.save(path := tmp_path / "m.json")
    path.write_text(change(json.loads(path.read_text())))
    with pytest.raises(ValueError, match=cause):
        load_model(path)
