import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fem.formats import text

NAMES = ("Länge", "T (°C)", "k")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "a.csv"

    def parse(contents, encoding="utf-8"):
        path.write_bytes(contents.encode(encoding))
        return text.read(path)

    return parse


@pytest.mark.parametrize("marks", [",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."])
@given(
    rows=st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Sweep of 3 March 2024"], ["# by hand", "% Nodes: 3"], ["Results{0}{0}", "{0}{0}"]]),
    quoted=st.booleans(),
    named=st.booleans(),
)
def test_every_dialect_gives_the_same_table(read, marks, rows, encoding, end, title, quoted, named):
    (delimiter, mark), rows = marks, [*rows, [0.5, -1234.25, 1e-7]]
    cells = [NAMES] * named + [[repr(value).replace(".", mark) for value in row] for row in rows]
    lines = [delimiter.join(f'"{cell}"' if quoted else cell for cell in row) for row in cells]
    table = read(end.join([*(line.format(delimiter) for line in title), *lines, ""]), encoding)
    assert_array_equal(table.values, rows)
    assert table.names == NAMES * named


@pytest.mark.parametrize(
    ("contents", "names", "values"),
    [
        ("a;b\n1.234,5;\u22122\n1 000;3,25", "ab", [[1234.5, -2], [1000, 3.25]]),
        ('a,b\n"1,234.5",2\n"1,000",3', "ab", [[1234.5, 2], [1000, 3]]),
        ("a;b\n1,234;2,500", "ab", [[1.234, 2.5]]),
        ("sep=;\na;b;\n[m];[Pa];\n1;2;\n3;4;\nEnd", "ab", [[1, 2], [3, 4]]),
        ("a,b\n1,2\na,b\n3,4", "ab", [[1, 2], [3, 4]]),
        ("a,b\n-,-\n1,2\n3,4\n5,6\nTotal,12", "ab", [[1, 2], [3, 4], [5, 6]]),
        ("a,b,c\nr0,,\nr1,1,2\nr2,3,4", "abc", [[np.nan] * 3, [np.nan, 1, 2], [np.nan, 3, 4]]),
        ("k\n0,5\n1\n1,25", "k", [[0.5], [1], [1.25]]),
        ("# a b\n1.0D+01   2\n 3   NaN", "ab", [[10, 2], [3, np.nan]]),
        ("0,1\n0.1,1\n0.2,1", "", [[0, 1], [0.1, 1], [0.2, 1]]),
        (",1.5,2.5\n0.5,1,2\n0.7,1,2", "", [[np.nan, 1.5, 2.5], [0.5, 1, 2], [0.7, 1, 2]]),
    ],
)
def test_other_spellings(read, contents, names, values):
    table = read(contents)
    assert_array_equal(table.values, values)
    assert table.names == tuple(names)


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("a\tb\n1,234\t2,500", "'1,234' on line 2.*decimal comma or separate thousands"),
        ("0,5\n1,25", "two whole numbers or one with a decimal comma"),
        ("a,b\n0,5,1,25\n2,5,3,75", "both columns and decimals"),
        ("a;b\n0,5;1.5", "line 2, column 2.*decimal mark"),
        ("0,1\n0.5,1.5\n0.7,2.5", "line 1 may be a sample"),
        ("1.5,2,3\n4,5,6\n7,8,9\n1,2", "line 4 has 2 values"),
        ("1.5,2\n4,5,6\n7,8,9", "line 1 has 2 values"),
        ("1.5,oops,3\n4,5,6\n7,8,9", "line 1, column 2 holds 'oops'"),
        ("run,a,b\nr0,oops,2\nr1,1,2\nr2,3,4", "line 2, column 2 holds 'oops'"),
        ("a,b\n", "no numbers"),
        ("", "empty"),
        ("\x89PNG\0\0\0\r", "not a text file"),
    ],
)
def test_what_is_unclear_names_its_cause(read, contents, words):
    with pytest.raises(ValueError, match=rf"a\.csv: .*{words}"):
        read(contents)
