"""Public names that load on first use. Start-up imports this module, so keep it light."""

import sys

import lazy_loader


def export_lazily(package: str, file: str) -> tuple:
    """``__getattr__``, ``__dir__`` and ``__all__`` for the names in a package's ``.pyi`` file."""
    load, listed, names = lazy_loader.attach_stub(package, file)
    loaded: dict[str, object] = {}  # so that threads agree on one wrapper

    def get(name: str) -> object:
        from .keywords import with_hints

        thing = loaded.setdefault(name, with_hints(load(name), package))
        setattr(sys.modules[package], name, thing)
        return thing

    return get, listed, names
