"""How often a check undermines a conclusion that is sound.

Arguments: panels for each row (40), workers (2), then words that a design's name must hold.
Trends are parallel, the effect is the same in every treated cell, and two covariates are noise.
Each panel is analysed with no effect, and with one of two and of four standard errors.
"""

import sys
import warnings
from dataclasses import replace

from appendix import publish
from common import np, pd
from joblib import Parallel, delayed
from null_designs import MIXED, Design

import bayes_panel_sens as bps
from bayes_panel_sens.doubts import Stake, doubts
from bayes_panel_sens.findings import Findings

DESIGNS = [
    Design("1 treated, 25 donors", ("synthetic_control", "sdid"), [16], 25, 20),
    Design("Few donors: 1 and 6", ("synthetic_control", "sdid"), [16], 6, 20),
    Design("Few controls: 20 and 4", ("imputation",), [10] * 20, 4, 14),
    Design("Staggered: 30 and 40", ("twfe", "group_time"), [6, 8, 10] * 10, 40, 14),
    Design("One large cohort: 28 and 2", ("imputation",), [6] * 28 + [11] * 2, 40, 14),
    Design("Unequal noise", ("imputation", "sdid"), [10] * 15, 45, 14, sd=MIXED),
    Design("70 periods before", ("twfe",), [70] * 15, 25, 76, rho=0.9),
    Design("Gaps and exits", ("imputation",), [6, 9] * 15, 40, 14, gaps=0.15, spell=3),
]
EFFECTS = (0, 2, 4)


def trial(design, estimator, seed):
    """For each effect: whether a side is claimed, and the checks that raise a doubt."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    panel = design.panel(rng)
    panel = replace(
        panel, covariates=dict(zip("xz", rng.normal(size=(2, *panel.shape)), strict=True))
    )
    se = getattr(bps, estimator)(panel, replications=50).se
    rows = []
    for effect in EFFECTS:
        moved = panel.with_outcome(panel.outcome + effect * se * panel.treatment)
        analysis = bps.analyze(
            moved, estimator, replications=50, engine="direct", draws=100, event_study=False
        )
        found = Findings(analysis)
        checks = [each.check.name.lower() for each in doubts(found)]
        rows.append({"effect": effect, "claim": bool(Stake(found).distance), "checks": checks})
    return rows


def doubted(rows):
    return f"{rows['checks'].map(bool).sum()} of {len(rows):,}"


def line(design, estimator, sound):
    cells = {f"Effect of {each} SE": doubted(sound[sound["effect"] == each]) for each in EFFECTS}
    return {"Design": design, "Estimator": estimator, **cells, "In all": doubted(sound)}


def main(panels=40, workers=2, *words):
    parts = {}
    for design in (each for each in DESIGNS if all(word in each.name for word in words)):
        for estimator in design.estimators:
            trials = (delayed(trial)(design, estimator, seed) for seed in range(int(panels)))
            table = pd.DataFrame([row for rows in Parallel(int(workers))(trials) for row in rows])
            # A side that is claimed where there is no effect is no sound conclusion.
            parts[design.name, f"`{estimator}`"] = table[table["claim"] == (table["effect"] > 0)]
    sound = pd.concat(parts.values())
    print("Raised by:", sound["checks"].explode().value_counts().to_dict())
    lines = [line("All", "", sound), *(line(*names, part) for names, part in parts.items())]
    publish("false-alarms", lines, f"Each design and estimator has {panels} panels.")


if __name__ == "__main__":
    main(*sys.argv[1:])
