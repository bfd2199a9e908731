"""What is imported, what is refused, and where refits run."""

import gc
import os
import subprocess
import sys
import textwrap
from contextlib import suppress
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import random_panel

import bayes_panel_sens as bps
from bayes_panel_sens._utils import parallel
from bayes_panel_sens._utils.garbage import rare_collections


def python(code, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def test_a_fit_loads_no_heavy_library():
    loaded = python("""
        import sys, bayes_panel_sens as bps
        bps.benchmark(bps.sdid(bps.datasets.california()))
        print({"pymc", "cvxpy", "matplotlib", "joblib"} & set(sys.modules))
        bps.analyze(bps.datasets.california(), engine="direct", audits=False)
        print({"pymc", "pytensor", "cvxpy"} & set(sys.modules))
    """)
    assert loaded.split() == ["set()", "set()"]


def test_start_up_loads_no_introspection():
    loaded = python("""
        import sys
        before = set(sys.modules)
        import bayes_panel_sens.cli
        print({"inspect", "difflib"} & set(sys.modules) - before)
    """)
    assert loaded.strip() == "set()"


def test_every_public_name_resolves():
    assert all(getattr(bps, name) is not None for name in bps.__all__)


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's memory limit")
@pytest.mark.slow
def test_refusals_come_before_allocation(tmp_path):
    rows = np.arange(1_000_000)
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows, "s")
    frame = pd.DataFrame({"u": rows % 5000, "t": stamps, "y": rows % 7, "d": rows > 900_000})
    frame.to_csv(tmp_path / "raw.csv", index=False)
    printed = python(
        """
        import resource, sys
        resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2)
        import numpy as np, pandas as pd, bayes_panel_sens as bps
        from bayes_panel_sens.cli import main
        sys.stderr = sys.stdout
        flags = "--unit u --time t --outcome y --treatment d".split()
        print(main(["analyze", sys.argv[1], *flags]))
        shape = (10_001, 2000)
        adoption = np.where(np.arange(shape[0]), 2000, 1000)
        panel = bps.Panel(np.zeros(shape), adoption, *map(pd.RangeIndex, shape))
        for run in (bps.sdid, bps.matrix_completion, lambda p: bps.from_function(p, len)):
            try:
                run(panel)
            except bps.PanelError as error:
                print(error)
        """,
        tmp_path / "raw.csv",
    ).splitlines()
    assert "raw timestamp" in printed[0]
    assert printed[1] == "2"
    assert [" takes at most " in line for line in printed[2:]] == [True] * 3


@pytest.fixture
def nothing_is_small(monkeypatch):
    for name in ("SMALL_JOB_SECONDS", "_PROBE_SECONDS", "_BATCH_SECONDS"):
        monkeypatch.setattr(parallel, name, 0.0)


def refits(n_jobs):
    panel = random_panel(controls=20)
    fit = bps.sdid(panel, se="placebo", replications=12, n_jobs=n_jobs)
    return np.concatenate(
        [
            fit.inference.draws,
            bps.imputation(panel, se="bootstrap", replications=12, n_jobs=n_jobs).inference.draws,
            bps.audits.leave_one_out(fit, n_jobs=n_jobs).rv_nullification,
            bps.simulation.run(bps.simulation.clean(5), 300, n_jobs=n_jobs).width,
        ]
    )


def process(_):
    return os.getpid()


def test_small_jobs_stay_in_process():
    assert set(parallel.run_tasks(process, range(50), label="", n_jobs=2)) == {os.getpid()}


@pytest.mark.slow
def test_results_do_not_depend_on_workers(nothing_is_small):
    assert set(parallel.run_tasks(process, range(5), label="", n_jobs=2)) != {os.getpid()}
    np.testing.assert_array_equal(refits(2), refits(1))


def dies_once(marker, home, panel):
    if os.getpid() != home and not marker.exists():
        marker.touch()
        os._exit(1)
    return bps.twfe(panel, se="none").effect


@pytest.mark.slow
def test_dask_cluster_with_a_lost_worker(nothing_is_small, tmp_path):
    from distributed import Client, LocalCluster

    expected, panel = refits(1), random_panel(controls=20)
    function = partial(dies_once, tmp_path / "died", os.getpid())
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        np.testing.assert_array_equal(refits(None), expected)
        survived = bps.from_function(panel, function, se="bootstrap", replications=30)
    assert (tmp_path / "died").exists()
    assert survived.se == bps.twfe(panel, se="bootstrap", replications=30, n_jobs=1).se


def test_the_collector_is_put_back_after_an_error():
    before = gc.get_threshold()
    with suppress(KeyError), rare_collections():
        during = gc.get_threshold()
        raise KeyError
    assert during[0] > before[0]
    assert gc.get_threshold() == before


def test_the_multiprocessing_backend(monkeypatch):
    for name in ("SMALL_JOB_SECONDS", "_PROBE_SECONDS"):
        monkeypatch.setattr(parallel, name, 0.0)
    with joblib.parallel_config(backend="multiprocessing"):
        assert parallel.run_tasks(abs, range(-9, 0), label="", n_jobs=2) == [*range(9, 0, -1)]
