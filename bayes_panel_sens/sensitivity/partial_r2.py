"""From covariates to section 3's benchmark pairs: partial R² with the outcome and the representer.

Each benchmark first becomes a ``Variable``: columns that are net of the fixed effects and
whitened, which is to say multiplied by the square roots of the cell weights. Every partial R² then
comes from one matrix of their inner products.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._numerics.fixed_effects import FixedEffects, is_rounding
from ..errors import PanelError, check_choice
from ..estimators.fit import Fit, regression_on
from ..options import BenchmarkOptions, Profile
from ..panel.core import Panel
from ..panel.sample import complete_covariates, covariate_names

#: A column is collinear with others when less than this share of its variance is left.
_COLLINEAR = 1e-10
#: The treatment's position among the columns.
_TREATMENT = 0
#: One covariate of a benchmark: its column, or None if that is absorbed, and its share observed.
_Part = tuple[np.ndarray | None, float]


# Covariates, groups, time profiles and latent factors as benchmark variables.


@dataclass(frozen=True)
class Variable:
    """One benchmark: whitened columns, net of fixed effects. A ``note`` keeps it from Route B."""

    name: str
    members: Sequence[str]
    columns: list[np.ndarray]
    observed: float
    kind: str
    note: str = ""
    #: The time profiles that the user gave for its members.
    profiles: Mapping[str, Profile] = field(default_factory=dict)

    @property
    def is_factor(self) -> bool:
        return self.kind == "latent factor"


def select(
    panel: Panel, covariates: str | Iterable[str] | None, groups: Mapping[str, Sequence[str]] | None
) -> dict[str, tuple[str, ...]]:
    """Each benchmark's name and the covariates in it."""
    singles = covariate_names(panel, covariates, "covariates=")
    if covariates is None:
        singles = tuple(panel.covariates)
    grouped = {
        str(name): covariate_names(panel, members, f"group {name!r}")
        for name, members in (groups or {}).items()
    }
    inside = [member for members in grouped.values() for member in members]
    if len(set(inside)) < len(inside) or not all(grouped.values()):
        raise PanelError("Each group needs a covariate, and each covariate can be in one group.")
    variable_of = {column: name for name, columns in panel.variables.items() for column in columns}
    chosen: dict[str, tuple[str, ...]] = {}
    for column in singles:
        if column not in inside:
            chosen[variable_of[column]] = (*chosen.get(variable_of[column], ()), column)
    if clash := set(chosen) & set(grouped):
        raise PanelError(f"Group {clash.pop()!r} has the name of another covariate. Rename it.")
    return chosen | grouped


def _profile(panel: Panel, profile: Profile, name: str) -> tuple[str, np.ndarray]:
    """A profile's label, and its value in each period."""
    positions = np.arange(panel.shape[1], dtype=float)
    if isinstance(profile, str):
        check_choice(f"profiles[{name!r}]", profile, ("post", "trend"))
        return profile, positions >= panel.cohort_starts[0] if profile == "post" else positions
    if hasattr(profile, "reindex"):
        profile = profile.reindex(panel.periods)
    try:
        values = np.asarray(profile, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != positions.shape or not np.isfinite(values).all():
        raise PanelError(
            f"The profile of {name!r} needs a number for each of {len(positions)} periods."
        )
    return "profile", values


def _variable(name: str, members: Sequence[str], parts: list[_Part], kind: str) -> Variable:
    columns = [column for column, _ in parts if column is not None]
    observed, note = min(share for _, share in parts), ""
    if observed < 0.5:
        note = "observed in under half of the cells"
    elif not columns:
        note = "absorbed by the fixed effects"
    if len(members) > 1 and not kind.startswith("category"):
        kind = "group"
    return Variable(name, members, columns, observed, kind, note)


def _unless_rounding(residual: np.ndarray, raw: np.ndarray) -> np.ndarray | None:
    return None if is_rounding(float(np.linalg.norm(residual)), raw) else residual


def cell_variables(
    panel: Panel,
    effects: FixedEffects,
    chosen: Mapping[str, Sequence[str]],
    profiles: Mapping[str, Profile],
) -> list[Variable]:
    """Covariates by cell. Unit effects would absorb one that is constant within units, so that
    is multiplied by a time profile.
    """
    asked = {
        column: profile
        for name, profile in profiles.items()
        for column in covariate_names(panel, name, "profiles=")
    }
    if unused := set(asked) - {name for members in chosen.values() for name in members}:
        raise PanelError(f"profiles= names {unused.pop()!r}, which is not among the benchmarks.")
    starts = panel.cohort_starts
    default: Profile = "post" if len(starts) == 1 and starts[0] else "trend"
    variables = []
    for name, members in chosen.items():
        parts: list[_Part] = []
        kind = noun = "category" if name in panel.categories else "covariate"
        for member in members:
            values = np.where(panel.observed, panel.covariates[member], np.nan)
            known = ~np.isnan(values)
            if not known.any():
                parts.append((None, 0.0))
                continue
            spread = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
            fixed = not (spread > 1e-12 * np.nanmax(np.abs(values))).any()
            if member in asked or fixed:
                label, profile = _profile(panel, asked.get(member, default), member)
                values, kind = values * profile, f"{noun} x {label}"
            own = effects if np.array_equal(known, panel.observed) else panel.fixed_effects(known)
            column = _unless_rounding(own.whitened(np.where(known, values, 0.0)), values[known])
            parts.append((column, known.sum() / panel.n_observed))
        given = {member: asked[member] for member in members if member in asked}
        variables.append(replace(_variable(name, members, parts, kind), profiles=given))
    return variables


def unit_variables(
    panel: Panel, chosen: Mapping[str, Sequence[str]]
) -> tuple[list[Variable], np.ndarray, np.ndarray]:
    """Covariates as means over each unit's untreated cells; the mean outcome; the treated share."""
    weights = panel.weight_by_unit / panel.weight_by_unit.mean()

    def centred(means: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return (means - np.average(means, weights=weights * seen)) * seen * np.sqrt(weights)

    def centred_means(values: np.ndarray, cells: np.ndarray) -> _Part:
        known = cells & ~np.isnan(values)
        seen = known.any(axis=1)
        if not seen.any():
            return None, 0.0
        means = np.where(known, values, 0.0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return _unless_rounding(centred(means, seen), means[seen]), seen.mean()

    variables = []
    for name, members in chosen.items():
        means = [centred_means(panel.covariates[m], panel.untreated) for m in members]
        variables.append(_variable(name, members, means, "unit mean"))
    outcome, treatment = (
        np.nansum(values, axis=1) / panel.observed.sum(axis=1)
        for values in (panel.outcome, panel.treated)
    )
    everyone = np.ones(panel.shape[0], dtype=bool)
    return variables, centred(outcome, everyone), centred(treatment, everyone)


def latent_factors(
    fit: Fit, panel: Panel, effects: FixedEffects, count: int, strict: bool
) -> list[Variable]:
    """Leading period factors of the untreated residuals, times each unit's fitted loadings."""
    if not count or not panel.untreated.any():
        return []
    cells = panel.untreated.astype(float)
    residual = regression_on(panel, panel.untreated, fit).residual(panel.filled_outcome)
    filled = residual / np.maximum(cells.mean(axis=0), 1 / len(cells))
    if panel.shape[1] <= panel.shape[0]:
        squares, vectors = np.linalg.eigh(filled.T @ filled)
    else:
        squares, vectors = np.linalg.eigh(filled @ filled.T)
        vectors = filled.T @ vectors
    available = int((squares > 1e-12 * squares[-1]).sum())
    if strict and count > available:
        raise PanelError(f"factors={count} is more than the {available} that the residuals have.")
    factors = vectors[:, ::-1][:, : min(count, available)]
    factors = factors / np.linalg.norm(factors, axis=0)
    sums = cells @ factors
    normal = np.einsum("it,tj,tk->ijk", cells, factors, factors, optimize=True)
    normal -= sums[:, :, None] * sums[:, None] / np.maximum(cells.sum(axis=1), 1)[:, None, None]
    normal += 1e-8 * np.eye(factors.shape[1])  # a unit with one untreated cell gets no loading
    loadings = np.linalg.solve(normal, (residual @ factors)[..., None])[..., 0]
    paths = [effects.whitened(np.outer(a, b)) for a, b in zip(loadings.T, factors.T, strict=True)]
    return [
        Variable(f"factor {at}", (), [path], 1.0, "latent factor", "estimated from the outcome")
        for at, path in enumerate(paths, start=1)
    ]


# Their pairs of partial R².


class Gram:
    """Correlations among columns that are already net of the fixed effects."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        self._columns = np.stack([column.ravel() for column in columns])
        norms = np.linalg.norm(self._columns, axis=1, keepdims=True)
        self._columns /= np.where(norms > 0, norms, 1.0)
        self._norms = norms[:, 0]
        self._matrix = self._columns @ self._columns.T

    def correlations(self, values: np.ndarray) -> np.ndarray:
        return self._columns @ values.ravel() / (np.linalg.norm(values) or 1.0)

    def _explained(self, correlations: np.ndarray, given: list[int]) -> float:
        """The R², on the given columns, of a variable with these correlations."""
        inner = correlations[given]
        return float(inner @ np.linalg.solve(self._matrix[np.ix_(given, given)], inner))

    def independent(self, candidates: Iterable[int], given: list[int]) -> list[int]:
        """The candidates that add something to the given columns and to each other."""
        found: list[int] = []
        for at in candidates:
            left = self._matrix[at, at] - self._explained(self._matrix[at], given + found)
            if left > _COLLINEAR:
                found.append(at)
        return found

    def partial_r2(self, correlations: np.ndarray, block: list[int], given: list[int]) -> float:
        before = self._explained(correlations, given)
        block = self.independent(block, given)
        if not block or 1 - before <= _COLLINEAR:
            return 0.0
        gain = self._explained(correlations, given + block) - before
        return float(min(gain / (1 - before), 1.0)) if gain > 1e-15 else 0.0

    def _slopes(self, block: list[int], given: list[int]) -> np.ndarray:
        return np.linalg.solve(self._matrix[np.ix_(given, given)], self._matrix[given][:, block])

    def imbalance(self, correlations: np.ndarray, block: list[int], given: list[int]) -> np.ndarray:
        """The block's inner products with a variable, net of the given columns and normalised."""
        left = 1 - self._explained(correlations, given)
        if left <= _COLLINEAR:
            return np.zeros(len(block))
        inner = correlations[block] - correlations[given] @ self._slopes(block, given)
        return inner * self._norms[block] / np.sqrt(left)

    def least_squared_length(self, inner: np.ndarray, block: list[int], given: list[int]) -> float:
        """The squared length of the shortest vector that has these inner products with the block,
        and none with the given columns.
        """
        left = self._matrix[np.ix_(block, block)]
        left = left - self._matrix[block][:, given] @ self._slopes(block, given)
        inner = inner / self._norms[block]
        return float(inner @ np.linalg.solve(left, inner))

    def overlap(self, blocks: Sequence[list[int]]) -> np.ndarray:
        """Squared correlations between blocks.

        For groups it is the sum of squared canonical correlations, scaled to 1 on the diagonal.
        """
        used = [at for block in blocks for at in block]
        owner = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        inner = self._matrix[np.ix_(used, used)]
        whiten = np.linalg.inv(np.linalg.cholesky(inner * (owner[:, None] == owner)))
        member = np.arange(len(blocks))[:, None] == owner
        member = member / np.sqrt(member.sum(axis=1, keepdims=True))
        return member @ (whiten @ inner @ whiten.T) ** 2 @ member.T


def _net_of(effects: FixedEffects, values: np.ndarray) -> np.ndarray:
    """The whitened residual, or exact zeros where the fixed effects leave only rounding."""
    residual = _unless_rounding(effects.whitened(values), values[effects.mask])
    return np.zeros(values.shape) if residual is None else residual


def unwhitened(effects: FixedEffects, column: np.ndarray) -> np.ndarray:
    """A whitened column in its own units again."""
    if not effects.is_weighted:
        return column
    roots = np.sqrt(effects.weights)
    return np.divide(column, roots, out=np.zeros(column.shape), where=effects.mask)


@dataclass(frozen=True)
class Term:
    """A benchmark as a term of the regression: the positions of its own ``block`` of columns and
    of those ``given``, which it is measured net of. A ``note`` says why it is not counted.
    """

    block: list[int]
    given: list[int]
    note: str


class Columns:
    """The treatment, the adjusted covariates and every benchmark's columns, side by side."""

    def __init__(
        self, variables: list[Variable], treatment: np.ndarray, adjusted: Sequence[np.ndarray] = ()
    ) -> None:
        self.all = [treatment, *adjusted, *(part for each in variables for part in each.columns)]
        self.gram = gram = Gram(self.all)
        at = 1 + len(adjusted)
        always = gram.independent(range(1, at), [])
        self.kept = list(always)
        # A benchmark that reproduces the treatment is set aside: net of it, nothing of the
        # representer would be left for the others to explain.
        treated = gram.independent([_TREATMENT], always)
        blocks, notes = [], []
        for each in variables:
            candidates = range(at, at + len(each.columns))
            block, note = gram.independent(candidates, treated + self.kept), each.note
            if not block and not note:
                adds_to_others = gram.independent(candidates, self.kept)
                cause = "treatment" if adds_to_others else "the benchmarks before it"
                note = f"collinear with {cause}"
            blocks.append(block)
            notes.append(note)
            self.kept += block
            at = candidates.stop

        self.terms = []
        for each, block, note in zip(variables, blocks, notes, strict=True):
            # Factors are built from the outcome, so covariates are not measured net of them.
            others = [
                column
                for other, columns in zip(variables, blocks, strict=True)
                if other is not each and (each.is_factor or not other.is_factor)
                for column in columns
            ]
            self.terms.append(Term(block, always + others, note))

    def overlap(self) -> np.ndarray:
        """The counted benchmarks' squared correlations, which stand for those of their scores."""
        return self.gram.overlap([term.block for term in self.terms if not term.note])


class OutcomeSide:
    """Partial R² with the outcome. ``restated`` holds the columns again, on other cells."""

    def __init__(
        self, columns: Columns, outcome: np.ndarray, restated: list[np.ndarray] | None = None
    ) -> None:
        self.columns = restated or columns.all
        self.gram = columns.gram if restated is None else Gram(restated)
        self.outcome = outcome
        self._kept = self.gram.independent(columns.kept, [])
        self._correlations = self.gram.correlations(outcome)

    def given(self, term: Term) -> list[int]:
        """The columns that the term is measured net of on these cells, with the treatment."""
        usable = [column for column in term.given if column in self._kept]
        return usable + self.gram.independent([_TREATMENT], usable)

    def r2(self, term: Term) -> float:
        return self.gram.partial_r2(self._correlations, term.block, self.given(term))


class Pairs:
    """Both partial R² of variables on the cells of ``panel``, the fit's own in some population."""

    def __init__(
        self,
        fit: Fit,
        panel: Panel,
        effects: FixedEffects,
        variables: list[Variable],
        options: BenchmarkOptions,
    ) -> None:
        self._panel, self._effects, self._options = panel, effects, options
        self._has_one_effect = fit.kind.residual == "regression"
        benchmarked = {name for each in variables for name in each.members}
        others = complete_covariates(panel, [x for x in fit.adjusted if x not in benchmarked])
        adjusted = [_net_of(effects, each) for each in others.values()]
        self.columns = columns = Columns(variables, effects.whitened(panel.treatment), adjusted)
        self._all_cells = OutcomeSide(columns, effects.whitened(panel.filled_outcome))
        #: The cells on which the outcome side is measured, and that side.
        self.outcome_effects, self.side = effects, self._all_cells
        if options.outcome_cells == "untreated":
            self.outcome_effects = untreated = panel.fixed_effects(panel.untreated)
            restated = [_net_of(untreated, unwhitened(effects, each)) for each in columns.all]
            self.side = OutcomeSide(columns, untreated.whitened(panel.filled_outcome), restated)
            for at, term in enumerate(columns.terms):
                if not term.note and self._side_for(term) is not self.side:
                    note = "varies in treated cells only, so measured on all cells"
                    columns.terms[at] = replace(term, note=note)

    def _side_for(self, term: Term) -> OutcomeSide:
        return self.side if self.side.gram.independent(term.block, []) else self._all_cells

    def r2_outcome(self, term: Term) -> float:
        return self._side_for(term).r2(term)

    def r2_alpha(self, term: Term, fit: Fit) -> float:
        """Equation (B1): the alpha side, for this fit's representer.

        To adjust for the benchmark, the representer must become orthogonal to it and still return
        the effect. The odds of ``r2_alpha`` are the squared length of the least such change, over
        the representer's own (Chernozhukov and others, "Long Story Short"). The paper's version
        is the plain partial R².
        """
        if not term.block:
            return 0.0
        weights = fit.cell_weights(self._options.representer)
        gram = self.columns.gram
        alpha = gram.correlations(self._effects.whitened(self._panel.per_weight(weights)))
        if self._options.alpha_side == "paper":
            return gram.partial_r2(alpha, term.block, term.given)
        # Where effects may differ between treated cells, only the untreated ones' weights can move.
        side = self._all_cells if self._has_one_effect else self._side_for(term)
        given = side.given(term)
        block = side.gram.independent(term.block, given)
        imbalance = gram.imbalance(alpha, block, term.given)
        odds = side.gram.least_squared_length(imbalance, block, given)
        return odds / (1 + odds) if odds > 1e-15 else 0.0


def effective_counts(dependence: np.ndarray) -> tuple[float, float]:
    """``p_eff`` of equation (P11), for p benchmarks whose scores have this correlation matrix R.

    The mean-score count is ``p^2 / sum(R)``, and the spectral one ``p^2 / trace(R R)``.
    """
    count = len(dependence)
    if not count:
        return 0.0, 0.0
    mean_score, spectral = count**2 / dependence.sum(), count**2 / np.sum(dependence**2)
    # Rounded, so that fifteen uncorrelated benchmarks count as fifteen and not a hair less.
    return round(float(min(mean_score, count)), 10), round(float(min(spectral, count)), 10)
