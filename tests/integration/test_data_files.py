import bz2
import gzip
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
from PIL import Image

from torch_sso_examples.data_files import DataError
from torch_sso_examples.image_folders import find_image_folders
from torch_sso_examples.sparse_files import read_sparse

TABLE = [[0, 2.5, 1], [3, 0, 3]]
GREYS = np.repeat(np.array([0, 60, 200, 255], np.uint8), 16).reshape(8, 8)


@pytest.mark.parametrize(
    "suffix, pack", [("", bytes), (".gz", gzip.compress), (".bz2", bz2.compress), (".xz", lzma.compress)]
)
@pytest.mark.parametrize(
    "text",
    [
        "1 2:2.5 3:1\n-1 1:3 3:3",
        "1 qid:4 2:2.5 3:1\n0 qid:4 1:3 3:3",
        "2:2.5 3:1\n1:3 3:3",
        "0 2.5 1\n3 0 3",
        "0, 2.5,1,\n\n3,0,3,",
        '"a, b",c,d\n"0",2.5,1\n3,0,3',
        "0;2.5;1\n;;\n3;0;3",
        "0\t2.5\t1\r\n3\t0\t3\r\n",
        "first one\tsecond\tthird\n0\t2.5\t1\n3\t0\t3",
        "\ufeff,a,b,c\n0,0,2.5,1\n1,3,0,3",
        "  0   2.5  1 \n  3   0    3 ",
    ],
)
def test_every_layout_gives_the_same_table_in_any_compression(text, suffix, pack, tmp_path):
    (tmp_path / f"a.data{suffix}").write_bytes(pack(text.encode()))
    (tmp_path / f"a.labels{suffix}").write_bytes(pack(b"1\n-1\n"))
    features, labels = read_sparse(tmp_path / f"a.data{suffix}")
    assert features.to_dense().tolist() == TABLE and labels.tolist() == [1, 0]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1 1:1\n0 99999999999999:1", "LIBSVM's format.*too large"),
        ("1 1:1\n0 2:nan", "finite"),
        ("0 7 7\n3 0", "missing a value in row 2, column 3"),
        ("1.5 3 9\n4 8", "missing a value in row 2"),
        ("1,2\n4,5,6", "Expected 2 fields in line 2"),
        ("1,2,3\n4,?,6", "'\\?' in row 2, column 2"),
        ("1\t\t3\n4\t5\t6", "missing a value in row 1, column 2"),
        ("1,5 2,5\n4,5 6,5", "decimal point"),
        ("0;2,5;1\n3;0;3", "decimal point"),
        ("#N/A,2,3\n4,5,6", "missing a value in row 1"),
        ("1,2\n3,4\n5,6", "3 rows, but .* 2 labels"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "a.data").write_text(text)
    (tmp_path / "a.labels").write_text("1\n-1\n")
    with pytest.raises(DataError, match=cause):
        read_sparse(tmp_path / "a.data")


def test_an_integer_table_with_a_missing_cell_is_not_read_as_indices(tmp_path):
    (tmp_path / "a.data").write_text("5 3 9 1\n4 8 2\n7 6 1 2")
    (tmp_path / "a.labels").write_text("1\n0\n1")
    with pytest.raises(DataError, match="missing a value in row 2"):
        read_sparse(tmp_path / "a.data")


@pytest.mark.parametrize(
    "table, labels",
    [
        ("0 2.5 1\n3 0 3", "class label\n1\n-1"),
        ("0 2.5 1\n3 0 3", "kind\nspam\nham"),
        ("0 2.5 1\n3 0 3", "spam\nham"),
        ("0,2.5,1,4\n3,0,3,2", None),
        ("0,M,2.5,1\n3,B,0,3", None),
    ],
)
def test_labels_may_have_a_header_be_words_or_stand_in_a_column(table, labels, tmp_path):
    (tmp_path / "a.data").write_text(table)
    if labels:
        (tmp_path / "a.labels").write_text(labels)
    features, classes = read_sparse(tmp_path / "a.data")
    assert features.to_dense().tolist() == TABLE and classes.tolist() == [1, 0]


def test_a_zip_archive_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.dat", "w") as archive:
        archive.writestr("a", "1 1:1\n-1 2:1")
    with pytest.raises(DataError, match="unpack it"):
        read_sparse(tmp_path / "a.dat")


def read(root, array=GREYS, suffix=".png", train=("a", "b"), test=("a", "b")):
    for split, classes in (("train", train), ("test", test)):
        for name in classes:
            (root / split / name).mkdir(parents=True)
            (root / split / name / "Thumbs.db").touch()
            Image.fromarray(array).save(root / split / name / f"x{suffix}", lossless=True)
    return find_image_folders(root, "mnist", "L", 8)


@pytest.mark.parametrize(
    "array, suffix",
    [
        (GREYS, ".webp"),
        (GREYS, ".TIF"),
        (GREYS.astype(np.uint16) * 257, ".png"),
        (GREYS.astype(np.uint16) * 257, ".tiff"),
        (np.dstack([GREYS] * 3 + [0 * GREYS + 255]), ".png"),
    ],
    ids=range(5),
)
def test_every_kind_of_image_gives_the_same_greys(array, suffix, tmp_path):
    assert read(tmp_path, array, suffix)[0][0][0, 0].tolist() == GREYS.tolist()


@pytest.mark.parametrize(
    "array, suffix, cause",
    [
        (GREYS / np.float32(255), ".tif", "no known range"),
        (np.dstack([0 * GREYS, GREYS]), ".png", "transparent"),
    ],
    ids=range(2),
)
def test_an_image_whose_greys_are_open_is_refused(array, suffix, cause, tmp_path):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, array, suffix)


def test_the_test_images_get_the_labels_of_the_training_classes(tmp_path):
    train, test = read(tmp_path / "fewer", train=("a", "b", "c"), test=("a", "c"))
    assert train[1].tolist() == [0, 1, 2] and test[1].tolist() == [0, 2]
    with pytest.raises(DataError, match="test/B"):
        read(tmp_path / "unknown", test=("a", "B"))


def test_an_archive_gives_what_its_folders_give(tmp_path):
    plain = read(tmp_path / "plain")
    with tarfile.open(tmp_path / "mnist.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "plain", "any name")
    packed = find_image_folders(tmp_path, "mnist", "L", 8)
    assert [[each.tolist() for each in split] for split in packed] == [
        [each.tolist() for each in split] for split in plain
    ]


def test_an_image_that_pillow_cannot_read_is_refused(tmp_path):
    read(tmp_path)
    (tmp_path / "test/a/y.heic").write_bytes(b"ftypheic")
    with pytest.raises(DataError, match="y.heic"):
        find_image_folders(tmp_path, "mnist", "L", 8)
