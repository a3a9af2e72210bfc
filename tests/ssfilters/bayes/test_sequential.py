import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sympy

from ssfilters.bayes import SimulationFilter, Uniform
from ssfilters.diffusion import Diffusion
from ssfilters.errors import ConvergenceWarning, FilterError

SAMPLE = Path(__file__).parents[2] / "samples" / "simulation-filter-1.zip"
x, a = sympy.symbols("x a")


def drifting(**changes):
    settings = {"drift": [a], "diffusion": [1], "initial_mean": [0], "initial_cov": [0]}
    return Diffusion(states=[x], params={a: 0.0}, **settings | changes)


def new(problem, **options):
    options = {"particles": 500, "chains": 2, "rng": 0, "jobs": 1} | options
    return SimulationFilter(problem.model, priors=problem.priors, **options)


def test_one_row_at_a_time_with_a_save_between_gives_the_same_draws(linear, tmp_path):
    whole, stepwise, file = new(linear), new(linear), tmp_path / "state"
    whole.update(linear.times, linear.z)
    sizes = []
    for time, z in zip(linear.times, linear.z[:, 0], strict=True):
        stepwise.save(file)
        sizes.append(file.stat().st_size)
        stepwise = SimulationFilter.load(file, linear.model)
        stepwise.update(time, z)
    np.testing.assert_array_equal(stepwise.posterior().to_frame(), whole.posterior().to_frame())
    assert (stepwise.count, stepwise.time) == (8, linear.times[-1])
    assert np.ptp(sizes) < 200
    assert list(tmp_path.iterdir()) == [file]


def test_the_sample_of_version_1_resumes():
    """It holds x(4) = 2 under a flat prior, so that a is N(1/2, 1/4); then N(1, 1/9)."""
    sequential = SimulationFilter.load(SAMPLE, drifting())
    assert (sequential.count, sequential.time) == (2, 4.0)
    assert sequential.posterior().draws["a"].mean() == pytest.approx(0.5, abs=0.1)
    sequential.update(9, 9.0)
    draws = sequential.posterior().draws["a"]
    assert [draws.mean(), draws.std()] == pytest.approx([1, 1 / 3], abs=0.1)


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    content, file, model = SAMPLE.read_bytes(), tmp_path / "state", drifting()
    expected, refusals = SimulationFilter.load(SAMPLE, model).posterior().to_frame(), []
    places = [*range(0, 700, 9), *range(700, len(content), 400), *range(-140, 0)]
    for at in places:
        flipped = bytearray(content)
        flipped[at] ^= 0x55
        for damaged in (content[:at], flipped):
            file.write_bytes(damaged)
            try:
                assert SimulationFilter.load(file, model).posterior().to_frame().equals(expected)
            except ValueError as error:
                refusals.append(str(error))
    assert len(refusals) > 1.5 * len(places)
    assert all("is damaged" in message for message in refusals)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "format version 2"),
        ({"format": "other"}, "not a saved simulation filter"),
        ({"shape": [2, 2, 7]}, "damaged"),
        ({"count": -1}, "damaged.*count"),
        ({"supports": ["1", "-1"]}, "damaged"),
        ({"settings": {"seed": 1}}, "damaged"),
    ],
)
def test_a_wrong_header(change, message, tmp_path):
    with zipfile.ZipFile(SAMPLE) as old, zipfile.ZipFile(tmp_path / "state", "w") as edited:
        edited.writestr("header.json", json.dumps(json.loads(old.read("header.json")) | change))
        edited.writestr("clouds.f8", old.read("clouds.f8"))
    with pytest.raises(ValueError, match=message):
        SimulationFilter.load(tmp_path / "state", drifting())


def test_another_model_is_refused(linear, noisy, tmp_path):
    with pytest.raises(ValueError, match="its equations give other values"):
        SimulationFilter.load(SAMPLE, drifting(diffusion=[0]))
    new(linear).save(tmp_path / "state")
    with pytest.raises(ValueError, match="another model: fixed parameters"):
        SimulationFilter.load(tmp_path / "state", noisy.model)


def test_a_refused_row_changes_nothing(linear):
    sequential = new(linear)
    sequential.update(linear.times[:3], linear.z[:3])
    before = sequential.posterior().to_frame()
    for time, z, error, message in [
        (0.1, 1.0, ValueError, "later than 0.1"),
        (linear.times[2], 7.0, ValueError, "must come in one row"),
        (9.0, np.inf, ValueError, "infinite"),
        (9.0, 1e200, FilterError, "no particle can explain"),
    ]:
        with pytest.raises(error, match=message):
            sequential.update(time, z)
    with pytest.raises(ValueError, match="before any update"):
        sequential.begin(linear.times, linear.z)
    assert sequential.posterior().to_frame().equals(before)


def test_collapse_is_reported():
    sequential = SimulationFilter(drifting(), priors={a: Uniform(-1e4, 1e4)}, particles=200, rng=0)
    with pytest.warns(ConvergenceWarning, match="collapsed: at t = 1.*more particles"):
        sequential.update([0, 1, 2], [0, 1, 2])
