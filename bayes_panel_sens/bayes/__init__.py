"""From robustness values to probabilities: Route A from priors, Route B from benchmarks."""
