"""The backtests' power posterior: by how much do errors exceed what noise explains?"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import PanelError
from ..garbage import rare_collections
from ..parallel import announce
from . import compat
from .distributions import Prior
from .posterior import CHAINS, chain_diagnostics, dataset

_LIMIT = 40.0  # of log(phi), far beyond any data
_ORDER, _PRIOR, _REPLICATES, _AHEAD = range(4)


@dataclass(frozen=True, eq=False)
class Inflation:
    """``z ~ Normal(0, phi)``, with the likelihood raised to ``omega``, and a prior on log(phi)."""

    z: np.ndarray
    correlations: np.ndarray
    lags: list[int]
    omega: float
    prior: Prior
    seed: int

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def log_likelihood(self, log_phi: np.ndarray) -> np.ndarray:
        """Each lag's, tempered, in a last axis."""
        log_phi = log_phi[..., None]
        return self.omega * (-log_phi - (self.z**2 * np.exp(-2 * log_phi) + np.log(2 * np.pi)) / 2)

    def replicates(self, log_phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New backtests for each draw. They overlap as the real ones do."""
        values, vectors = np.linalg.eigh(self.correlations)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
        return np.exp(log_phi)[..., None] * (
            rng.standard_normal((*log_phi.shape, len(root))) @ root.T
        )

    def by_quadrature(self, draws: int) -> np.ndarray:
        """Evenly spaced quantiles of log(phi), shuffled into (chain, draw)."""
        grid = np.linspace(-_LIMIT, _LIMIT, 801)
        for _ in range(3):  # each grid covers what the one before found likely
            density = self.log_likelihood(grid).sum(axis=-1) + self.prior.logpdf(grid)
            likely = np.flatnonzero(density > density.max() - 25)
            edges, density = grid, np.exp(density - density.max())
            grid = np.linspace(grid[max(likely[0] - 1, 0)], grid[min(likely[-1] + 1, 800)], 801)
        cumulative = np.append(0.0, np.cumsum(density[1:] + density[:-1]))
        count = CHAINS * -(-draws // CHAINS)
        quantiles = np.interp((np.arange(count) + 0.5) / count, cumulative / cumulative[-1], edges)
        return self._rng(_ORDER).permutation(quantiles).reshape(CHAINS, -1)

    def model(self) -> Any:
        from .pymc_models import backtest_model

        return backtest_model(self)

    def by_pymc(
        self, draws: int, options: Mapping[str, Any]
    ) -> tuple[np.ndarray, dict[str, float], Any]:
        """Draws of log(phi), their diagnostics, and the sampler's statistics."""
        announce("Backtests: compiling and sampling the PyMC model.")
        with rare_collections():
            from .pymc_models import sample

            groups = compat.datasets(sample(self.model(), draws, self.seed, options))
        log_phi = groups["posterior"]["log_phi"].to_numpy()
        if not np.isfinite(log_phi).all():
            raise PanelError('The sampler failed on these backtests. Use engine="direct".')
        return log_phi, *chain_diagnostics(log_phi[..., None], groups)

    def predictive(self, log_phi: np.ndarray) -> np.ndarray:
        """The posterior-predictive backtests of these draws."""
        return self.replicates(log_phi, self._rng(_REPLICATES))

    def one_step_ahead(self, log_phi: np.ndarray) -> np.ndarray:
        """Each backtest drawn given the observed ones that end earlier, so that their PIT values
        are independent.
        """
        # The lags rise, so the earliest comes last.
        root = np.linalg.cholesky(self.correlations[::-1, ::-1] + 1e-9 * np.eye(len(self.z)))
        spread = root.diagonal()[::-1]
        expected = self.z - spread * np.linalg.solve(root, self.z[::-1])[::-1]
        normals = self._rng(_AHEAD).standard_normal((*log_phi.shape, len(root)))
        return expected + np.exp(log_phi)[..., None] * spread * normals

    def groups(self, log_phi: np.ndarray) -> dict[str, Any]:
        """ArviZ's groups for these draws."""
        import xarray as xr

        rng = self._rng(_PRIOR)
        before = np.clip(self.prior.draw(rng, (1, 1000)), -_LIMIT, _LIMIT)

        def by_lag(values: np.ndarray) -> Any:
            return dataset({"z": values}, "lag", self.lags)

        def by_draw(**values: np.ndarray) -> Any:
            return dataset(values).drop_vars("side")

        return {
            "posterior": by_draw(log_phi=log_phi, phi=np.exp(log_phi)),
            "posterior_predictive": by_lag(self.one_step_ahead(log_phi)),
            "log_likelihood": by_lag(self.log_likelihood(log_phi)),
            "log_prior": by_draw(log_phi=self.prior.logpdf(log_phi)),
            "prior": by_draw(log_phi=before, phi=np.exp(before)),
            "prior_predictive": by_lag(self.replicates(before, rng)),
            "observed_data": xr.Dataset({"z": ("lag", self.z)}, {"lag": self.lags}),
            "constant_data": xr.Dataset({"omega": self.omega}),
        }
