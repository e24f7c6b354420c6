import csv
import io

import pandas as pd
import pytest

from inclusive_vi.data.writing import write_csv
from inclusive_vi.errors import InclusiveVIError


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_cannot_become_a_formula(dtype):
    cells = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t1", "-2.5e-3", "a-b", "a\r=1", None]
    frame = pd.DataFrame({"=name": pd.Series(cells, dtype=dtype), "mean": -1.5})
    before, handle = frame.copy(), io.StringIO(newline="")
    write_csv(frame, handle)
    header, *rows = csv.reader(io.StringIO(handle.getvalue(), newline=""))
    assert header == ["'=name", "mean"]
    assert [row[0] for row in rows] == ["'" + cell for cell in cells[:6]] + ["-2.5e-3", "a-b", "a\n=1", ""]
    assert {row[1] for row in rows} == {"-1.5"}
    pd.testing.assert_frame_equal(frame, before)


def test_appending_and_the_index(tmp_path):
    frame = pd.DataFrame({"mean": [0.1]}, index=pd.Index(["=größe"], name="name"))
    write_csv(frame.reset_index(), tmp_path / "out.csv")
    write_csv(frame.reset_index(), tmp_path / "out.csv", append=True)
    assert (tmp_path / "out.csv").read_bytes().decode() == "name,mean\n'=größe,0.1\n'=größe,0.1\n"


def test_unwritable_path(tmp_path):
    with pytest.raises(InclusiveVIError, match=r"Cannot write .*absent.out\.csv"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "absent" / "out.csv")
