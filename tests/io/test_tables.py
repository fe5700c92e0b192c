import numpy as np
import pytest

from jaxtoss.io.tables import read_curve, read_numbers


@pytest.mark.parametrize(
    "text",
    [
        "band;rms;sigma\n0;;\n1;1,73;1,75\n2;2;2\n",
        "sep=;\nband;sigma\n0;\n1;1,75\n2;2\n",
        "band\twavelength\tsigma\tgain\n0\t400\t\t9\n1\t\t1.75\t9\n2\t402\t2\t9\n",
        'band name,"sigma"\n"a, b",\nc,"1,75"\nd,2\n',
        "band  sigma\n0  nan\n1  1,75\n2  2\n",
        "noise in counts\nnan\n1.75\n2\n",
        "nan, 1.75, 2",
        "nan;1,75;2",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_numbers(tmp_path / "a.csv", "sigma"), [np.nan, 1.75, 2])


@pytest.mark.parametrize("text", ["band,sigma\n0,1\n1,1,75\n", "band sigma gain\n0 1 9\n1 9\n"])
def test_a_row_that_does_not_fit_its_titles_is_refused(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match="line 3 has"):
        read_numbers(tmp_path / "a.csv", "sigma")


@pytest.mark.parametrize("row", ["400,0.5", "400, 0.5", "400;0,5", "400\t0,5", "400  0,5  7"])
def test_curves(tmp_path, row):
    (tmp_path / "a.txt").write_text(f"Panel 12\n{row.replace('4', '5')}\n{row}\n")
    assert read_curve(tmp_path / "a.txt") == ([400, 500], [0.5, 0.5])
