"""The columns that a Parquet folder's subfolders stand for."""

import pandas as pd
import pytest

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code


def read(tmp_path, folders, **columns):
    """Each folder holds two rows, whose y is the folder's position."""
    for at, folder in enumerate(folders):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        own = {name: values[at] for name, values in columns.items()}
        pd.DataFrame({"y": [at, at], **own}).to_parquet(tmp_path / folder / "part.parquet")
    return bps.read_table(tmp_path).sort_values("y").iloc[::2]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["01", "10"], ["01", "10"]),
        (["1", "01"], ["1", "01"]),
        (["2001", "-3", "9000000000"], [2001, -3, 9_000_000_000]),
        (["2019.1", "2019.10"], ["2019.1", "2019.10"]),
        (["01", "__HIVE_DEFAULT_PARTITION__"], ["01", None]),
        (["2001", "__HIVE_DEFAULT_PARTITION__"], [2001, None]),
        (["__HIVE_DEFAULT_PARTITION__"], [None]),
        (["Z%C3%BCrich%2FNord", "a+b=c", "NA"], ["Zürich/Nord", "a+b=c", "NA"]),
    ],
    ids=str,
)
def test_a_partition_is_a_number_only_if_that_loses_nothing(tmp_path, written, expected):
    frame = read(tmp_path, [f"the%20id={text}" for text in written])
    assert [None if pd.isna(each) else each for each in frame["the id"]] == expected


def test_nested_partitions_within_a_folder_that_is_named_like_one(tmp_path):
    frame = read(tmp_path / "run=1", ["fips=06/year=2001", "fips=01/year=2002"])
    assert frame.to_dict("list") == {"y": [0, 1], "fips": ["06", "01"], "year": [2001, 2002]}


@pytest.mark.parametrize("dtype", ["string", "category"])
def test_partitions_that_pandas_wrote(tmp_path, dtype):
    frame = pd.DataFrame({"y": [1, 2, 3], "fips": ["01", "01", "10"]})
    frame.astype({"fips": dtype}).to_parquet(tmp_path, partition_cols=["fips"])
    assert bps.read_table(tmp_path).to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("inside", [["01", "02"], [1, 2], [1.0, 2.0]], ids=str)
def test_a_partition_that_the_files_hold_too(tmp_path, inside):
    assert read(tmp_path, ["id=01", "id=02"], id=inside).id.tolist() == inside
    with pytest.raises(bps.PanelError, match="folder id=01, a file's own column 'id' has 0?2"):
        read(tmp_path, ["id=01", "id=02"], id=inside[::-1])


def test_folders_that_give_no_value_are_noted(tmp_path):
    first, second = read(tmp_path, ["year=2001", "old"]).attrs["notes"]
    assert (first.code, first.values["items"]) == (Code.SKIPPED, ("old",))
    assert (second.code, second.values) == (Code.READ_AS_MISSING, {"column": "year", "n_files": 1})
