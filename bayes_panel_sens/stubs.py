"""Placeholders for the signatures in ``stubs.pyi``, which only type checkers and editors read."""


def __getattr__(name: str) -> None:
    if name.startswith("_"):
        raise AttributeError(name)
