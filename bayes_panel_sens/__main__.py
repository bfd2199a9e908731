"""``python -m bayes_panel_sens`` is the ``bayes-panel-sens`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
