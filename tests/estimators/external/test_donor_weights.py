"""Donor weights from R or Stata."""

import json

import pandas as pd
import pytest

import bayes_panel_sens as bps
from bayes_panel_sens.cli import main


def test_weights_are_matched_by_label(tobacco, tmp_path):
    units = tobacco.unit_weights[tobacco.unit_weights > 0].sample(frac=1, random_state=0)
    periods = {str(year): weight for year, weight in tobacco.time_weights.items()}
    result = bps.from_donor_weights(tobacco.panel, units, periods, se=9.5)
    assert result.effect == pytest.approx(tobacco.effect)
    assert result.pre_rmse == pytest.approx(tobacco.pre_rmse)
    analysis = bps.analyze(result, engine="direct", draws=100)
    assert analysis.robustness.scale == pytest.approx(bps.robustness(tobacco).scale)
    assert analysis.robustness.learned
    assert "cannot be refitted" in analysis.skipped["backtest"]
    assert bps.load(analysis.save(tmp_path)).to_dict() == analysis.to_dict()


def test_without_periods_it_is_the_original_synthetic_control(california):
    ours = bps.synthetic_control(california, intercept=False, se="none")
    assert bps.from_donor_weights(california, ours.unit_weights).effect == pytest.approx(
        ours.effect
    )


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ([1 / 38] * 38, "never matched by position"),
        ({"Nevada": 0.5}, "sum to 0.5"),
        ({"Nevda": 1.0}, "Did you mean 'Nevada'"),
        ({"California": 1.0}, "California is treated"),
    ],
)
def test_bad_weights(california, units, message):
    with pytest.raises(bps.PanelError, match=message):
        bps.from_donor_weights(california, units)


def test_from_files(tobacco, tmp_path, capsys):
    flags = "--unit state --time year --outcome cigsale --treatment treated --se 9 --engine direct"
    files = []
    for flag, weights in (("donor", tobacco.unit_weights), ("period", tobacco.time_weights)):
        pd.Series.to_csv(weights, tmp_path / flag)
        files += [f"--{flag}-weights", str(tmp_path / flag)]
    assert (
        main(["analyze", str(bps.datasets.path("california")), *flags.split(), *files, "--json"])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["effect"], printed["se"]) == pytest.approx((tobacco.effect, 9))
