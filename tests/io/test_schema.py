"""No field of a saved class is lost in silence."""

from dataclasses import dataclass, fields, is_dataclass, replace

import bayes_panel_sens as bps
from bayes_panel_sens.io import schema
from bayes_panel_sens.results import Results


def classes_in(thing):
    """The dataclasses of everything that an analysis holds."""
    if is_dataclass(thing) and not isinstance(thing, type):
        inside = [getattr(thing, each.name) for each in fields(thing)]
        return {Results if isinstance(thing, Results) else type(thing)} | classes_in(inside)
    if isinstance(thing, dict):
        return classes_in(list(thing.values()))
    return set().union(*map(classes_in, thing)) if isinstance(thing, list | tuple) else set()


def named(kind):
    tables = schema._FIELDS, schema._BY_HAND, schema._NOT_SAVED
    return [name for table in tables for name in table.get(kind, "").split()]


def unaccounted(analysis):
    """Each field that the schema neither stores nor excludes."""
    return [
        f"{kind.__name__}.{each.name}"
        for kind in classes_in(analysis)
        for each in fields(kind)
        if each.name not in named(kind)
    ]


def test_the_schema_names_every_field_once(analysis, tmp_path):
    loaded = bps.load(analysis.save(tmp_path))
    assert unaccounted([analysis, loaded]) == []
    assert classes_in([analysis, loaded]) == {*schema._FIELDS, *schema._BY_HAND}
    for kind in classes_in([analysis, loaded]):
        assert sorted(named(kind)) == sorted(each.name for each in fields(kind))


def test_a_new_field_is_noticed(analysis, monkeypatch):
    @dataclass(frozen=True, eq=False, repr=False)
    class Wider(bps.Robustness):
        extra: float = 0.0

    monkeypatch.setitem(schema._FIELDS, Wider, schema._FIELDS[bps.Robustness])
    wider = replace(analysis, fitted=Wider(effect=1.0, scale=2.0))
    assert unaccounted(wider) == ["Wider.extra"]


def test_a_save_names_its_release(analysis, tmp_path):
    index = (analysis.save(tmp_path) / "analysis.json").read_text()
    assert f'"written_by": "{bps.__version__}"' in index
    assert bps.load(tmp_path).versions["bayes_panel_sens"] == bps.__version__
