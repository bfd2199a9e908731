"""Three public panels, and a simulated one on which Route B can be calibrated."""

from .._utils.exports import export_lazily

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
