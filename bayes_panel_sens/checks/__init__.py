"""Audits that refit an estimator, and studies of how much each choice matters."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["audits", "studies"])[0]
