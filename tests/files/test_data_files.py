"""Data files as people save them give the clean file's numbers, or a message that names the cause."""

import datetime
import pickle
import random

import numpy as np
import openpyxl
import pytest
from scipy import sparse
from scipy.io import savemat

import extremal as ex
from extremal.files.data.sources import read_data
from extremal.model.arrays import dense

TABLE = [[1.5, 2000.25], [-4.0, 0.125], [3.0, 7.0]]


def read(path, **options):
    return read_data({"D": {"file": path.name, **options}}, path.parent).values["D"]


def read_csv(folder, content, **options):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(folder / "t.csv", **options).tolist()


WITH_HEADER = [
    "a,b\n1.5,2000.25\n-4,0.125\n3,7",
    "A ; B \r1,5;2000,25\r-4;0,125\r3;7\r",
    "a\tb\t\r\n1.5\t2000.25\t\r\n\r\n-4\t.125\t\r\n\t\t\r\n3\t7\t\r\n".encode("utf-16"),
    "\ufeffsep=;\nPrices in 2024;;\n\na;b;\n1,5;2.000,25;\n−4;0,125;\n3;7;\n;;\n",
    "# a   b\n  1.5  2000.25\n -4e0  1.25E-1\n  3  7\n",
    "a b\n1,5 2000,25\n-4 0,125\n3 7\n",
    'name,a,b\n"Köln, Süd",1.5,"2,000.25"\nx2,-4,12.5%\n,3,7\n'.encode("cp1252"),
    '"a","b"\n"1,5","2000,25"\n"-4","0,125"\n"3","7"\n',
    "Exported,2024-01-31\nRows,3\n\ndate,a,b\n2024-01-01,1.5,2000.25\n2024-01-02,-4,0.125\n2024-01-03,3,7\n",
    ",a,b\n0,1.5,2000.25\n1,-4,0.125\n2,3,7\n",
    '"a" "b"\n"1" 1.5 2000.25\n"2" -4 0.125\n"3" 3 7\n',
]
WITHOUT_HEADER = [
    "1.5,2000.25\n-4,0.125\n3,7\n",
    "1.5, 2000.25,\n-4, 0.125,\n3, 7,\n",
    "1,5;2 000,25\n-4;0,125\n3;7\n",
    "Monthly returns\n1.5\t2000.25\n-4\t0.125\n3\t7\n",
    "p,1.5,2000.25\nq,-4,0.125\nr,3,7\n",
    ",0,1\n0,1.5,2000.25\n1,-4,0.125\n2,3,7\n",
]


@pytest.mark.parametrize("content", WITH_HEADER + WITHOUT_HEADER, ids=range(17))
def test_csv(content, tmp_path):
    assert read_csv(tmp_path, content) == TABLE
    if content in WITH_HEADER:
        assert read_csv(tmp_path, content, columns=["B", "a"]) == [row[::-1] for row in TABLE]


@pytest.mark.parametrize(
    "content",
    [
        "0.05\n2\n3.5",
        "0.05,2,3.5",
        "0,05;2;3,5",
        "0,05\n2\n3,5\n",
        "0,05\n2,0\n3,5\n",
        "mean return\n0,05\n2\n3,5\n",
        "Returns of 2024\n\nmean\n0.05\n2\n3.5\n",
        "a,b,c\n0.05,2,3.5\n",
        "mean,0.05,2,3.5\n",
        "asset,mean\nA,0.05\nB,2\nC,3.5\n",
    ],
)
def test_one_row_or_one_column_is_a_vector(content, tmp_path):
    assert read_csv(tmp_path, content) == [0.05, 2, 3.5]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2\n3,\n5,6\n", "row 2, column 2, is empty"),
        ("1,x\n3,4\n5,6\n", 'row 1, column 2, holds "x"'),
        ("1,2\n3,4\n5,x\n", 'row 3, column 2, holds "x"'),
        ("1,2\n3,x\n", 'row 2, column 2, holds "x"'),
        ("x,2\n3,4\n5,6\n", 'row 1, column 1, holds "x"'),
        ("1,2\n3\n5,6.5\n", "row 2, column 2, is empty"),
        ("1.5 2\n3\n", "row 1"),
        ("n,a,b\np,,\nq,1,2\nr,3,4\n", "row 2, column 2"),
        ("mean;x;2;3\n", "row 1, column 2"),
        ("1,x,3\n", "row 1, column 2"),
        ("1,2,x\n", "row 1, column 3"),
        ("n/a\n2\n3\n", "row 1, column 1"),
        ("1.2x\n2\n3\n", "row 1, column 1"),
        ('a\n1\n""\n3\n', "row 3, column 1"),
        ("1\nabc\n3\n", "row 2, column 1"),
        ("a,b\n\n1,2\n,\n3,nan\n", 'row 5, column 2 ("b")'),
        ("a,b\n1,$2\n3,$4\n", "row 2, column 2"),
        ("a,b\n1,\n3,\n", "row 2, column 2"),
        ("a,b\nn/a,n/a\n3,4\n", "row 2, column 1"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "row 2 has 4 cells"),
        ("a\tb\n1,234\t2\n", "decimals or thousands"),
        ("1.5;2,5\n", "decimal mark"),
        ("n,a\np,1\nq,2\nTotal,3\n", "Total"),
        ("a,b\n1,2 kg\n3,4 kg\n", "row 2, column 2"),
        ("1,1e999\n", "row 1, column 2"),
        ("", "no numbers"),
    ],
)
def test_a_bad_cell_is_never_skipped(content, words, tmp_path):
    with pytest.raises(ex.ProblemError) as caught:
        read_csv(tmp_path, content)
    assert words in str(caught.value)


def test_random_layouts(tmp_path):
    rng = random.Random(0)
    for _ in range(400):
        width, separator = rng.randint(1, 3), rng.choice([",", ", ", ";", "\t", " "])
        values = [[round(rng.uniform(-9, 99), rng.choice([2, 3, 9])) for _ in range(width)] for _ in range(3)]
        values[-1][-1] = 1.25  # so that the decimal mark shows
        mark = "." if "," in separator else rng.choice(".,")
        rows = [[f"x{j}" for j in range(width)], *([str(each).replace(".", mark) for each in row] for row in values)]
        if rng.random() < 0.5:
            rows = [[label, *row] for label, row in zip(["site", "a1", "2024-01-31", "c"], rows, strict=True)]
        end = rng.choice(["", separator])
        title = rng.choice(["", "Results for 2024\n", '"Table 1: costs, by site"\n\n', f"Costs{separator * width}\n"])
        text = title + "".join(separator.join(row) + end + "\n" for row in rows)
        for options in ({}, {"columns": [f"X{j}" for j in range(width)]}):
            assert read_csv(tmp_path, text, **options) == np.squeeze(values).tolist(), text


def test_a_guess_is_named_where_it_spoils_a_size(tmp_path):
    (tmp_path / "t.csv").write_text("1,5\n2,5\n3,5\n")
    with pytest.raises(ex.ProblemError, match="one decimal"):
        ex.parse('minimize = "c @ x"\nvariables = "x[3]"\n[data]\nc = { file = "t.csv" }', folder=tmp_path)


@pytest.mark.parametrize(
    ("content", "values", "words"),
    [
        ("pending\n2\n3\n", [2, 3], '"pending" in row 1'),
        ("p,O.5\nq,2\nr,3\n", [2, 3], '"O.5" in row 1'),
        ("1\n\n2\n3\n", [1, 2, 3], "row 2 is empty"),
        ("1 000\n2 000\n", [1000, 2000], "one number"),
        ("1 000,5\n950\n2 250,5\n", [1000.5, 950, 2250.5], "one number"),
        ("1 100\n2 250\n", [[1, 100], [2, 250]], "several numbers"),
        ("site,2020,2021\np,1,2\n", [[2020, 2021], [1, 2]], "years"),
        ("Sales\n2020;2021\n1;2\n", [[2020, 2021], [1, 2]], "years"),
    ],
)
def test_a_guess_is_never_silent(content, values, words, tmp_path):
    assert read_csv(tmp_path, content) == values
    assert words in " ".join(read_data({"D": {"file": "t.csv"}}, tmp_path).notes)


@pytest.mark.parametrize("options", [{"header": True}, {"columns": "price"}])
def test_a_stated_header_needs_no_note(options, tmp_path):
    (tmp_path / "t.csv").write_text("price\n2000\n3.5\n\n")
    assert not read_data({"D": {"file": "t.csv", **options}}, tmp_path).notes


def test_a_code_page_or_a_backslash_is_named_as_the_cause(tmp_path):
    with pytest.raises(ex.ProblemError, match="save it as UTF-8"):
        read_csv(tmp_path, "цена;b\n1;2\n".encode("cp1251"), columns="цена")
    with pytest.raises(ex.ProblemError, match="path with /"):
        ex.parse('minimize = "x^2"\n[data]\nD = { file = "data\\returns.csv" }')


def test_options_settle_what_a_file_leaves_open(tmp_path):
    assert read_csv(tmp_path, "1,5\n2,5\n") == [[1, 5], [2, 5]]
    assert 'decimal = ","' in read_data({"D": {"file": "t.csv"}}, tmp_path).notes[0]
    assert read_csv(tmp_path, "1,5\n2,5\n", decimal=",") == [1.5, 2.5]
    assert read_csv(tmp_path, "1,234\t2\n", decimal=".") == [1234, 2]
    assert read_csv(tmp_path, "2023,2024\n1.5,2\n", header=True) == [1.5, 2]
    assert read_csv(tmp_path, "2023,2024\n1.5,2\n3,4\n", columns="2024") == [2, 4]


def test_columns_are_found_or_suggested(tmp_path):
    assert read_csv(tmp_path, "Unit Cost,x,X\n1,2,3\n", columns=["unit_cost", "X"]) == [1, 3]
    with pytest.raises(ex.ProblemError, match='did you mean "price"'):
        read_csv(tmp_path, "price,size\n1,2\n", columns=["prise"])
    with pytest.raises(ex.ProblemError, match="both called"):
        read_csv(tmp_path, "a,a\n1,2\n", columns=["a"])


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "A cover sheet"
    sheet = book.create_sheet("Data")
    for row in [["Prices"], [], [None, "day", "a", "B "], *([None, datetime.date(2024, 1, 1), *row] for row in TABLE)]:
        sheet.append(row)
    book.create_sheet("Other").append([1, "=A1+1", 3])
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx").tolist() == TABLE
    assert read(tmp_path / "t.xlsx", sheet="data", columns=["b"]).tolist() == [2000.25, 0.125, 7]
    with pytest.raises(ex.ProblemError, match="row 1, column 2"):
        read(tmp_path / "t.xlsx", sheet="Other")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat(options, tmp_path):
    whole = np.array([[200, 0], [0, 255]], np.uint8)
    arrays = {"whole": whole, "thin": sparse.csc_array(whole.astype(float)), "row": np.arange(3.0), "text": "abc"}
    savemat(tmp_path / "m.mat", arrays | {"wave": np.array([1j])}, **options)
    assert (read(tmp_path / "m.mat", key="whole") * 2).tolist() == [[400, 0], [0, 510]]
    assert sparse.issparse(thin := read(tmp_path / "m.mat", key="thin"))
    assert dense(thin).tolist() == whole.tolist()
    assert read(tmp_path / "m.mat", key="row").tolist() == [0, 1, 2]
    for key, words in (("text", "char"), ("wave", "real"), ("hole", 'did you mean "whole"')):
        with pytest.raises(ex.ProblemError, match=words):
            read(tmp_path / "m.mat", key=key)


def test_mat_73_is_named(tmp_path):
    (tmp_path / "m.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM".ljust(388, b"\0") + b"\x89HDF\r\n")
    with pytest.raises(ex.ProblemError, match=r"7\.3.*-v7"):
        read(tmp_path / "m.mat")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(TABLE).astype(">f4"))
    np.savez_compressed(tmp_path / "a.npz", D=TABLE, other=2)
    assert read(tmp_path / "a.npy").tolist() == read(tmp_path / "a.npz").tolist() == TABLE
    assert read(tmp_path / "a.npz", key="other") == 2


class Telltale:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Telltale(tmp_path / "ran")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", D=objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(ex.ProblemError):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()
