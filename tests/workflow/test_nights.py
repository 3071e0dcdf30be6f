import pytest

from benchmarks.nights import MISHAPS, play


@pytest.mark.long
def test_a_week_of_bad_nights_loses_no_work_and_changes_no_result(tmp_path):
    counts = play(tmp_path, 8, seed=1, mishaps=list(MISHAPS))
    assert counts["nights"] == 8
    assert all(counts[f"mishap: {name}"] for name in MISHAPS if name != "none")
    assert counts["recordings computed"] > 15
