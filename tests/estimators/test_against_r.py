"""Numbers that R's did 2.5.1 and didimputation 0.5.1 printed for one seeded table."""

import pytest
from helpers import build, random_frame

import bayes_panel_sens as bps

FRAME = random_frame(3, controls=60, starts=[4] * 25 + [6] * 25)


@pytest.mark.parametrize(
    ("control", "weights", "overall", "leads", "their_ses"),
    [
        (
            "never",
            None,
            (2.47203536, 0.360558534),
            [0.790096482, 0.960967906, 0.522526581, 0.597374429, 0.0593240203],
            [0.720341672, 0.76331615, 0.322049678, 0.483234368, 0.401874328],
        ),
        (
            "not_yet",
            "w",
            (2.58716573, 0.37727557),
            [1.23084595, 0.789046035, 0.592230726, 0.768419182, 0.389605413],
            [0.794699576, 0.901659658, 0.331489703, 0.609100861, 0.381372955],
        ),
    ],
)
def test_doubly_robust_group_time(control, weights, overall, leads, their_ses):
    """``att_gt(xformla=~x+z, base_period="universal")``, then simple and dynamic ``aggte``."""
    panel = build(FRAME, weights=weights)
    fit = bps.group_time(panel, adjust=["x", "z"], control=control, se="analytic")
    assert (fit.effect, fit.se) == pytest.approx(overall, rel=1e-6)
    before = bps.event_study(fit).table.query("event_time < -1")
    assert before.effect.tolist() == pytest.approx(leads, rel=1e-6)
    assert before.se.tolist() == pytest.approx(their_ses, rel=1e-6)


def test_adjusted_imputation():
    """``did_imputation(first_stage=~x+z|id+time)``."""
    fit = bps.imputation(build(FRAME), adjust=["x", "z"], se="analytic")
    assert (fit.effect, fit.se) == pytest.approx((2.1542442, 0.205841851), rel=1e-6)
