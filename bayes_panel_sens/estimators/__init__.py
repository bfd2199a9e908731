"""The built-in estimators, and what they do with covariates and awkward designs.

All take block and staggered adoption. ``Panel.from_frame`` says which take weights, doses, further
fixed effects and the like.

**Covariates.** ``adjust=`` takes covariates out of the outcome, with slopes from the untreated
cells. ``twfe`` puts them in the regression instead, and ``group_time`` is doubly robust in them.

- A covariate that is collinear with the fixed effects or with other covariates is left out, with a
  warning.
- Cells in which an adjusted covariate is missing are left out and counted. SDID and synthetic
  control need every cell, so they refuse such a covariate.
- A covariate that is zero in every untreated cell has no slope there, and only ``twfe`` can adjust
  for it. Do so if it is a cause of its own, such as a second policy. Leave it out if it is an
  interaction with the treatment, or a result of it.

**Awkward designs.**

- *Always-treated units* belong to no cohort. ``twfe`` keeps them, and the others drop and count
  them.
- *Other treated units with no untreated outcome* are handled in the same way, but counted under
  their own reason: no pre-treatment outcome, a missing covariate or weight, or ``anticipation``,
  ``carryover``, ``window`` or ``balance``. A unit that enters the data late and already treated is
  not taken to be always treated, unless ``cohort`` says so.
- *Without never-treated units*, the periods from the last cohort's adoption on are left out, and
  that cohort is the comparison group. ``twfe`` keeps those periods in its estimate, as does
  ``imputation`` if the treatment switches off. TWFE's event study and backtests keep them only
  where varying doses reach nine in ten units at once.
- *With one pre-treatment period*, SDID and synthetic control with an intercept weight the donors
  equally.
- *Adoption between periods* counts from the next observed period. A date inside a period such as
  ``2019Q1`` or ``2019`` counts from that period, but a period that is written as a date is a single
  moment. A unit that adopts after the last period is never treated.
- *A unit that lacks its cohort's base period* loses its treated cells in ``group_time``, and a note
  names them.
- *Treated cells that no controls connect to* are left out and named. The fit is refused if none
  remain.
- *An outcome without noise* is refused if it is constant. If it is exactly additive, it is
  estimated but has no robustness value.
"""

from importlib import import_module

from ..errors import check_choice
from ..inference.solver import Estimator
from ..options import ESTIMATORS


def find_estimator(name: str) -> Estimator:
    """Each estimator is in a module of its name, which holds its ``ESTIMATOR`` record."""
    check_choice("estimator", name, ESTIMATORS)
    return import_module(f"{__name__}.{name}").ESTIMATOR


def every_estimator() -> list[Estimator]:
    return [find_estimator(name) for name in ESTIMATORS]
