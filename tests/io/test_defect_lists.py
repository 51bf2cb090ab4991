"""A list of defects is read as it is meant, or refused."""

import pytest

from napari_unsalt import InputError
from napari_unsalt.io._coordinates import Coordinates


def pixels(tmp_path, text):
    (tmp_path / "list.csv").write_text(text, "utf-8")
    return Coordinates.read(tmp_path / "list.csv").boxes[:, 1::-1].tolist()


@pytest.mark.parametrize(
    "text",
    [
        'x,y\n"1,203",40\n',
        "x;y\n1.203;40\n7;9\n",
        "x\ty\n1,203\t40\n",
        "x,y\n1,203,40\n",
        "x y\n1 203 40\n",
        "x;y\n1 203;40\n",
        "x;y\n1'203;40\n",
        "1,203,40\n",
        "1,203,40\n7,9\n",
        "7,9\n1,203,40\n",
        'x,y\n"1,203.5",40\n',
    ],
)
def test_what_may_be_a_thousands_separator_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"Line \d of"):
        pixels(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        'note,x,y\n"hot, blinks; old",1,40\n,203,7\n',
        "x,y\n1.500,40.500\n203.500,7.500\n",
        'x,y\n"1,5",40\n"203,5",7\n',
        "x;y\n1,203;40,25\n203;7\n",
        '"x" "y"\n  1   40\n203 7 hot\n',
    ],
)
def test_quotes_and_decimals_are_read(tmp_path, text):
    assert pixels(tmp_path, text) == [[1, 40], [203, 7]]
