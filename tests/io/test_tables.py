from io import BytesIO

import numpy as np
import pytest
from scipy.io import mmwrite
from scipy.sparse import coo_array

from jaxpole.io.matrices import read_matrices

A = [[0.5, 1.25], [-2.5, 1500.75]]
CSV = "0.5,1.25\n-2.5,1500.75\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(decimal=None, states=0, **texts):
        for name, text in texts.items():
            content = text if isinstance(text, bytes) else text.encode()
            (tmp_path / name).write_bytes(content)
        tables = read_matrices({x: tmp_path / x for x in texts}, decimal, states)
        return {name: x.tolist() for name, x in tables.items()}

    return read


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        CSV.replace("\n", "\r") + "\x1a",
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.encode("utf-32"),
        f"Zustände in °C\n{CSV}".encode("cp1252"),
        "sep=;\r\nMatrix A;\r\nx1;x2\r\n0,5;1,25\r\n-2,5;1.500,75\r\n;\r\n",
        "0,5\t1,25\n-2,5\t1500,75",
        '"0,5","1,25"\n"-2,5","1500,75"',
        '0.5,1.25\n\N{MINUS SIGN}2.5,"1,500.75"',
        "% from MATLAB\n   5.0000000e-01   1.2500000e+00\n  -2.5D+00   1.50075E+03\n",
        ",,\n,0.5,1.25,\n\n,-2.5,1500.75,\n",
        ",x1,x2\nx1,0.5,1.25\nx2,-2.5,1500.75",
        ",0,1\n0,0.5,1.25\n1,-2.5,1500.75",
        ",a,b\n0,0.5,1.25\n1,-2.5,1500.75",
        '"","V1","V2"\n"1",0.5,1.25\n"2",-2.5,1500.75',
        '"";"V1";"V2"\n"3";0,5;1,25\n"7";-2,5;1500,75',
        '"V1" "V2"\n"1" 0.5 1.25\n"2" -2.5 1500.75',
        "V1 V2\n1 0.5 1.25\n2 -2.5 1500.75",
        ",1,2\n1,0.5,1.25\n2,-2.5,1500.75",
        "0,5;1,25\n-2,5;1 500,75",
        "0,5 1,25\n-2,5 1500,75",
        "0,5\t1,25\n-2,5\t1\N{NARROW NO-BREAK SPACE}500,75",
        "%%MatrixMarket matrix array real general\n2 2\n0.5\n-2.5\n1.25\n1500.75",
        "# name: M\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 1.25\n -2.5 1500.75",
        f"State matrix at 20 m/s\n{CSV.replace(',', ' ')}",
    ],
)
def test_a_matrix_as_programs_save_it(read, text):
    assert read(A=text) == {"A": A}


def test_three_decimals_are_no_thousands(read):
    assert read(A="1.234,2.345\n-3.456,4.567")["A"] == [[1.234, 2.345], [-3.456, 4.567]]


def test_a_lone_comma_is_settled_by_the_other_files_or_refused(read):
    B, one, two = "0,5\n1,5", [[0.5], [1.5]], [[0, 5], [1, 5]]
    assert read(A="0,1\n-2,-3", B=B)["B"] == two
    assert read(A="0;1\n-2;-3", B=B)["B"] == one
    assert read(A="0\t1\n-2,5\t-3", B=B)["B"] == one
    assert read("comma", states=2, B=B)["B"] == one
    for others in ({"A": "0\t1\n-2\t-3"}, {"states": 2}):
        with pytest.raises(ValueError, match=r"B: it is ambiguous.*decimal='comma'"):
            read(**others, B=B)
    with pytest.raises(ValueError, match="B: it is ragged, or has decimal commas"):
        read(A=CSV, B="1,2\n3")


def test_thousands_parted_by_spaces(read):
    assert read(states=2, B="1 000,5\n2 000,5")["B"] == [[1000.5], [2000.5]]
    assert read(states=2, B="force\n1 050\n20")["B"] == [[1050], [20]]
    assert read(A="1 234,5\n2 345,5")["A"] == [[1, 234.5], [2, 345.5]]
    with pytest.raises(ValueError, match="ambiguous"):
        read(states=2, B="1 200\n3 400")
    assert read("point", 2, B="1 200\n3 400")["B"] == [[1, 200], [3, 400]]
    assert read("comma", 2, B="1 200\n3 400")["B"] == [[1200], [3400]]
    with pytest.raises(ValueError, match="spaces seem to group thousands"):
        read(states=2, B="1 000 2 000\n3 000 4 000")


def test_what_may_be_a_label_or_a_number_is_a_question(read):
    with pytest.raises(ValueError, match="first column has no heading"):
        read(D=",a,b\n4,0.5,1")
    with pytest.raises(ValueError, match="line 1 has"):
        read(den="about 0.5\n1\n2")


def test_a_column_from_r_gains_no_other(read):
    assert read(states=2, B='"","x"\n"1",0\n"2",0.5')["B"] == [[0], [0.5]]


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    "M", [[[0, 2], [3, 0], [0, 4]], [[1, 2], [2, 3]], [[0, 2], [-2, 0]]]
)
def test_matrix_market_as_scipy_writes_it(read, M, dense):
    file = BytesIO()
    mmwrite(file, np.array(M) if dense else coo_array(M))
    assert read(D=file.getvalue())["D"] == M


def test_a_first_row_that_counts_is_data_where_the_shape_needs_it(read):
    found = read(A="0,1\n-2.0,-3.0", B="0\n0.5", C="0,1\n1,0")
    assert found == {"A": [[0, 1], [-2, -3]], "B": [[0], [0.5]], "C": [[0, 1], [1, 0]]}
    assert read(A=f"0,1\n{CSV}") == {"A": A}
    with pytest.raises(ValueError, match="may number the columns"):
        read(A=CSV, C="0,1\n1.0,0.0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1,234;2\n3;4", "ambiguous"),
        (",v,x\nx,1,0\nv,-3,-2", "labels in different orders"),
        ("1.5,2\n3", "line 2 has 1 cell"),
        ("0.5,,1\n1,2,3.5", "line 1 has '' in place"),
        ("NaN,NaN\n1,2", "line 1 has 'NaN'"),
        ("#DIV/0!,1\n1,2", "line 1 has '#DIV/0!'"),
        ("about 0.5,1.25\n-2.5,3", "line 1 has 'about 0.5'"),
        ("1 2\n3 4+2i", r"line 2 has '4\+2i'"),
        (f"{MARKET}2 2 2\n1 1 0.5", "Truncated"),
        (f"{MARKET}2 2 1\n1 1 0,5", "'1 1 0,5' is no entry"),
        (f"{MARKET}2 2 1\n1 1 5D+03", "is no entry"),
        (f"{MARKET}2 2 1\n0 1 0.5", "out of bounds"),
        (f"{MARKET}99999 99999 0", "over the limit"),
        (MARKET.replace("real", "complex") + "1 1 1\n1 1 2 3", "real matrix"),
        (b"PK\3\4\0\0\1", "not a text file"),
    ],
)
def test_what_is_no_matrix_is_named(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(A=text)
