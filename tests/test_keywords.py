"""Every public keyword shows at run time and to type checkers, and a mistyped one is answered."""

import inspect
import json
import pickle
import re
import subprocess
import sys
import warnings
from typing import get_args, get_type_hints

import pytest
from helpers import PAGES, ROOT, blocks, warns

import bayes_panel_sens as bps
from bayes_panel_sens import estimators, options
from bayes_panel_sens.cli import main
from bayes_panel_sens.notes import Code, with_code


def public(owner=bps, path="bps"):
    """Every public function, class and method, by the path that a user types."""
    names = vars(owner) if inspect.isclass(owner) else owner.__all__
    for name in sorted(name for name in names if not name.startswith("_")):
        thing = getattr(owner, name)
        if callable(thing):
            yield f"{path}.{name}", thing
        if not inspect.isclass(owner) and (inspect.ismodule(thing) or inspect.isclass(thing)):
            yield from public(thing, f"{path}.{name}")


PUBLIC = {
    path: thing
    for path, thing in public()
    if not (inspect.isclass(thing) and issubclass(thing, BaseException))
    and path != "bps.Fit.quiet_refit"  # for the package's own refits
}
QUICK = {"engine": "direct", "audits": False, "draws": 200}


def keywords(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize(
    ("record", "functions"),
    [
        (options.Layout, [bps.Panel.from_frame]),
        (options.EstimatorOptions, [getattr(bps, name) for name in options.ESTIMATORS]),
        (options.ScaleOptions, [bps.robustness, bps.audits.compare, bps.audits.leave_cohort_out]),
        (options.BenchmarkOptions, [bps.benchmark]),
        (options.RouteBOptions, [bps.route_b]),
        (options.BacktestOptions, [bps.backtest]),
        (options.PosteriorOptions, [bps.effect_posterior]),
    ],
)
def test_signatures_agree_with_the_study_files_options(record, functions):
    declared, seen = options.declared(record), set()
    for function in functions:
        hints = get_type_hints(function)
        for name in declared.keys() & keywords(function).keys():
            seen.add(name)
            assert keywords(function)[name].default == getattr(record, name), (function, name)
            if choices := declared[name].choices:
                literals = [hints[name], *get_args(hints[name])]
                assert choices in map(get_args, literals), (function, name)
    assert seen == set(declared)


def test_no_signature_hides_its_keywords():
    hiding = [
        path
        for path, thing in PUBLIC.items()
        for each in keywords(inspect.unwrap(thing)).values()
        if each.name == "options" or each.kind is each.VAR_KEYWORD
    ]
    assert hiding == []


def test_analyze_shows_what_it_passes_on():
    passed = [name for each in estimators.every_estimator() for name in keywords(each.function)]
    assert {*passed, *keywords(bps.route_b)} - set(keywords(bps.analyze)) == {"fit"}


@pytest.mark.parametrize(
    "function", [bps.audits.estimators, bps.simulation.placebo_laws, bps.simulation.real_adopters]
)
def test_what_runs_any_estimator_takes_every_estimators_options(function):
    assert set(options.declared(options.EstimatorOptions)) <= set(keywords(function))


def test_what_runs_another_function_takes_its_options():
    assert set(options.declared(options.Layout)) <= set(keywords(bps.Panel.from_wide))
    assert set(options.declared(options.RouteBOptions)) <= set(keywords(bps.studies.placebo_routes))
    left_out = set(keywords(bps.analyze)) - set(keywords(bps.simulation.whole_panels))
    assert left_out == {"panel", "estimator", "audits", "event_study", "confounder", "lift"}


def test_a_mistyped_keyword_is_answered_everywhere():
    tried = 0
    for path, thing in PUBLIC.items():
        for name in keywords(thing).keys() - {"self"}:
            with pytest.raises(TypeError, match="unexpected keyword") as refusal:
                thing(**{name + name[-1]: None})
            assert repr(name) in str(refusal.value).partition("Did you mean")[2], path
            tried += 1
    assert tried > 600


def test_a_result_answers_although_its_class_was_never_named():
    code = "import bayes_panel_sens as bps; bps.datasets.california().balanced(drops='units')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Did you mean 'drop'?" in done.stderr


@pytest.mark.parametrize(
    ("given", "answer"),
    [
        ({"engin": "direct"}, "Did you mean 'engine'?"),
        ({"engine": "dirct"}, "Did you mean 'direct'?"),
        ({"backtest": {"kapa": 2}}, "Did you mean 'kappa'?"),
        ({"benchmarks": {"factor": 2}}, "Did you mean 'factors'?"),
        ({"thresholds": {"cout": 2}}, "Did you mean 'count'?"),
        ({"priors": {"logit_men": "normal(0, 1)"}}, "Did you mean 'logit_mean'?"),
        ({"extrapolate": False}, "Give it in backtest={...}."),
        ({"clusters": "state"}, "Did you mean 'cluster'? Give it to Panel.from_frame."),
        ({"factors": 2}, "Give it in benchmarks={...}."),
        ({"trim": 0.9}, "It belongs to group_time."),
        ({"banana": 1}, "It takes: panel, estimator, "),
    ],
)
def test_analyze_answers_with_the_error_that_it_always_raised(california, given, answer):
    with pytest.raises(ValueError, match=re.escape(answer)):
        bps.analyze(california, **QUICK | given)


def test_a_mistyped_flag_is_answered(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["analyze", "table.csv", "other.csv", "--outcom", "y", "--backtest-kapa=2"])
    assert stop.value.code == 2
    assert re.search("mean '--outcome'.*mean '--backtest-kappa'", capsys.readouterr().err)


def test_another_type_error_is_left_alone():
    with pytest.raises(TypeError, match="Expected a Fit"):
        bps.event_study("nonsense", level=0.9)


def test_a_users_subclass_is_left_alone():
    class Tagged:
        def __init_subclass__(cls, tag):
            cls.tag = tag

    def own(self):
        yield

    class Mine(bps.Robustness, Tagged, tag="mine"):
        method = own

    assert (Mine.tag, Mine.method) == ("mine", own)


def test_older_introspection_sees_the_arguments():
    assert inspect.getfullargspec(bps.aggregate).args == ["fit", "by"]


def test_public_functions_can_be_sent_to_workers():
    for path, thing in PUBLIC.items():
        assert pickle.loads(pickle.dumps(thing)) == thing, path


def test_kappa_says_where_it_went(tobacco, clean_pairs, capsys):
    with warns(Code.OPTION_UNUSED):
        found = bps.analyze(tobacco, kappa=4, **QUICK)
    assert (found.route_b.kappa, found.backtest.kappa) == (4, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert bps.analyze(tobacco, kappa=4, backtest={"kappa": 2}, **QUICK).backtest.kappa == 2
        trusted = {"benchmarks": clean_pairs, "dominance": "So.", "backtest": False, "draws": 1000}
        assert bps.analyze(tobacco, kappa=4, **QUICK | trusted).route == "B"
    assert not with_code([each.message.args[0] for each in caught], Code.OPTION_UNUSED)

    flags = "--unit state --time year --outcome cigsale --treatment treated --audits none --kappa 4"
    assert main(["analyze", str(bps.datasets.path("california")), *flags.split()]) == 0
    assert "--backtest-kappa" in capsys.readouterr().err


AS_A_USER = "# mypy: allow-untyped-defs, check-untyped-defs"
MISTAKES = [
    ('bps.sdid("nonsense")', "arg-type"),
    ("bps.sdid(panel, sea=3)", "call-arg"),
    ("bps.sdid(panel, options=None)", "call-arg"),
    ('bps.sdid(panel, control="never")', "call-arg"),
    ('bps.twfe(panel, replications="many")', "arg-type"),
    ("bps.group_time(panel, adjust=3)", "arg-type"),
    ('bps.group_time(panel, control="nevr")', "arg-type"),
    ('bps.analyze(panel, "sdidd")', "arg-type"),
    ('bps.analyze(panel, engin="direct")', "call-arg"),
    ('bps.analyze(panel, kappa="large")', "arg-type"),
    ('bps.Panel.from_frame(None, units="state")', "call-arg"),
    ('bps.Panel.from_wide(None, anticipation="one")', "arg-type"),
    ("bps.backtest(bps.sdid(panel)).intervall", "attr-defined"),
    ('bps.audits.leave_one_out(bps.sdid(panel), residuals="unit")', "call-arg"),
    ("bps.plots.contour(bps.sdid(panel), axes=None)", "call-arg"),
    ("bps.simulation.run(bps.simulation.clean(), links=[])", "call-arg"),
]


@pytest.mark.stack
@pytest.mark.slow
def test_mypy_refuses_mistakes_and_accepts_the_manual(tmp_path):
    start = ["import bayes_panel_sens as bps", "panel = bps.datasets.california()"]
    (tmp_path / "mistakes.py").write_text("\n".join([*start, *(line for line, _ in MISTAKES)]))
    for page in PAGES:
        script = tmp_path / f"{page.stem.replace('-', '_')}.py"
        script.write_text("\n".join([AS_A_USER, *blocks(page, "python")]))
    command = [sys.executable, "-m", "mypy", "--output", "json", *map(str, tmp_path.glob("*.py"))]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    found = [json.loads(line) for line in done.stdout.splitlines()]
    errors = [each for each in found if each["severity"] == "error"]
    assert [each for each in errors if not each["file"].endswith("mistakes.py")] == []
    expected = [(at, code) for at, (_, code) in enumerate(MISTAKES, len(start) + 1)]
    assert [(each["line"], each["code"]) for each in errors] == expected
