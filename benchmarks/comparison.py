"""A table of five outcomes, as a multiple of the five single analyses in the same run.

Both sides start from a data frame and end in printed text. The last row starts from pyfixest's
multiple estimation, against ``from_result`` for each of its fits.
"""

import warnings

from common import np, pd, seconds

import bayes_panel_sens as bps

OUTCOMES = ["l_homicide", "l_police", "unemployrt", "l_prisoner", "l_income"]
KEYS = {"unit": "state", "time": "year", "treatment": "law", "covariates": ["poverty"]}
ROUNDS = 5


def ratio(table, singles):
    """In turns, since the machine's speed drifts. The first round only warms up."""
    times = np.array([[seconds(table), seconds(singles)] for _ in range(ROUNDS + 1)])[1:]
    ours, theirs = np.median(times, axis=0)
    return f"{ours:.1f} s | {theirs:.1f} s | {np.median(times[:, 0] / times[:, 1]):.2f}"


if __name__ == "__main__":
    import pyfixest  # after common, which fixes the thread count

    warnings.simplefilter("ignore")
    frame = pd.read_csv(bps.datasets.path("castle"))
    frame["law"] = (frame["year"] >= frame["effyear"]).astype(int)
    several = pyfixest.feols(f"{' + '.join(OUTCOMES)} ~ law | state + year", frame)

    def panels():
        return [bps.Panel.from_frame(frame, outcome=each, **KEYS) for each in OUTCOMES]

    def peers_fits():
        return map(bps.from_result, panels(), several.to_list())

    print("| Table | Its time | Five single analyses | Ratio |\n|---|--:|--:|--:|")
    for n_jobs in (1, 2):
        own = ratio(
            lambda n=n_jobs: repr(bps.analyze_each(frame, OUTCOMES, "twfe", **KEYS, n_jobs=n)),
            lambda: [repr(bps.analyze(each, "twfe")) for each in panels()],
        )
        print(f"| `analyze_each`, `n_jobs={n_jobs}` | {own} |", flush=True)
    peers = ratio(
        lambda: repr(bps.compare(several, **KEYS)),
        lambda: [repr(bps.analyze(each)) for each in peers_fits()],
    )
    print(f"| `compare` | {peers} |")
