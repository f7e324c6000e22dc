import numpy as np
import pytest
from numpy.testing import assert_array_equal

from udke_jax.kernels import text
from udke_jax.kernels.files import read_kernels

KERNEL = np.array([[0, 0.125, 1e-05], [0.25, 0.5, -0.01], [0, 0.0625, 0.03]])


def table(mark=",", point=".", front=("", "", ""), end="\n", cell="{}"):
    rows = (mark.join(cell.format(f"{n:g}".replace(".", point)) for n in row) for row in KERNEL)
    return "".join(label + row + end for label, row in zip(front, rows, strict=True))


def read(tmp_path, content, name="k.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_kernels(tmp_path / name).values())


@pytest.mark.parametrize(
    "content",
    [
        *(table(mark) for mark in (",", ", ", ";", "\t", " ", "   ")),
        *(table(mark, ",") for mark in (";", "; ", "\t", " ")),
        *(table(end=end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,\n")),
        *(table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Unschärfe in µm;;\n;;\n" + table(";", ",")).encode("cp1252"),
        table(",", ",", cell='"{}"'),
        table("   ", front=("   ",) * 3),
        table().replace("-0.01", "\N{MINUS SIGN}0.01"),
        "sep=;\n" + table(";", ","),
        "# Created by Octave\n# rows: 3\n" + table(" "),
        "PSF of lens 2, at 5.6\nsigma,1.5\n\nVar1,Var2,Var3\n" + table() + "\nMeasured in 2024\n",
        "Kernel 3 x 3\n" + table(" "),
        table(front=(",",) * 3),
        "PSF\n" + table(front=(",",) * 3),
        table(" ", end=" # 1 of 3\n"),
        "```csv\n" + table() + "```",
        ",0,1,2\n" + table(front=("0,", "1,", "2,")),
        '"","V1","V2","V3"\n' + table(front=('"1",', '"2",', '"3",')),
        ",,,\n" + table(front=(",",) * 3),
    ],
)
def test_it_is_read_as_programs_and_spreadsheets_save_it(tmp_path, content):
    assert_array_equal(read(tmp_path, content), [KERNEL])


def test_numpys_own_files_and_whole_numbers_are_read_under_any_name(tmp_path):
    np.savetxt(tmp_path / "psf", KERNEL, header="a kernel")
    assert_array_equal(read_kernels(tmp_path / "psf")["psf"], KERNEL)
    assert_array_equal(read(tmp_path, "1,2,3\n2,4,2\n1,2,1", "k.dat"), [[[1, 2, 3], [2, 4, 2], [1, 2, 1]]])
    assert_array_equal(read(tmp_path, "1;2\n3;4\n5;7"), [[[1, 2], [3, 4], [5, 7]]])


def test_a_row_of_numbers_is_never_a_header(tmp_path):
    assert_array_equal(read(tmp_path, "1,2,3\n2,4,6\n2,4,6\n1,2,3"), [np.outer([1, 2, 2, 1], [1, 2, 3])])


def test_square_blocks_are_separate_kernels(tmp_path):
    assert_array_equal(read(tmp_path, table() + "\n" + table()), [KERNEL, KERNEL])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace("0.5", "O.5"), "line 2 has 'O.5'"),
        (table().replace("0.125", "O.125"), "line 1 has 'O.125'"),
        (table().replace("0,0.125", "O,0.125"), "line 1 has 'O'"),
        ("#DIV/0!" + table()[1:], "line 1 has '#DIV/0!'"),
        (table().replace("0.5", ""), "line 2 has an empty cell"),
        (table().replace(",0.03", ""), "line 3 has 2 numbers"),
        (table(";").replace("0.5", "0,5"), "both 0,5 and 0.125"),
        ("12;980;12\n980;1.250;980\n12;980;12", "1.250 may be in thousands"),
        ("".join(f"{x},{y},0.1\n" for x in range(3) for y in range(3)), "positions and weights"),
        ("0,25\n0,5\n0,25", "0,25 may be two numbers or a decimal"),
        ("3 3\n" + table(" "), "line 2 has 3 numbers"),
        ("0,1,2\n" + table(), "first row counts"),
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "first row counts"),
        (table(front=("1,", "2,", "3,")), "first column counts"),
        (table() + "Total,0.25,0.6875,0.02\n", "line 4 has 'Total'"),
        (table(front=("a,", "b,", "c,")), "line 1 has 'a'"),
        (table()[1:], "line 1 has an empty cell"),
        ("", "no table"),
        (table(";", cell="{} %"), "no table|in place of a number"),
        (b"PK\3\4\0\0\0\1\2", "save a spreadsheet as CSV"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"k.csv.*{message}"):
        read(tmp_path, content)


def test_notes_in_a_folder_of_kernels_are_not_kernels(tmp_path):
    np.save(tmp_path / "a.npy", KERNEL)
    (tmp_path / "b.csv").write_text(table())
    (tmp_path / "README.txt").write_text("Measured on 2 lenses.\n")
    assert list(read_kernels(tmp_path)) == ["a.npy", "b.csv"]
    (tmp_path / "index.csv").write_text("sigma,angle\n1.5,0\n2.5,9\n1.1,3\n")
    with pytest.raises(ValueError, match=r"index\.csv: its table is not square"):
        read_kernels(tmp_path)


@pytest.mark.parametrize("content", [b"0.2\n0.5\n0.3\n", b'"0.2"\r\n"0.5"\r\n"0.3"', b"# psf\n0.2,\n0.5,\n0.3,\n"])
def test_one_column_is_a_kernel(content):
    assert [kernel.tolist() for kernel in text.parse(content)] == [[[0.2], [0.5], [0.3]]]
