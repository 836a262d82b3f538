"""Names that users choose stay text, in a terminal and in a spreadsheet."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_writers import Y

from bayesdoa._util.text import csv_text, printable


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("a;-2+3", "a;'-2+3"),
        ("\t=1", r"\t=1"),
        ("\x1b[2J\u202e", r"\x1b[2J\u202e"),
        ("θ = −20°; 5 × 8", "θ = −20°; 5 × 8"),
    ],
)
def test_a_cell_is_never_a_formula_or_an_escape_code(text, cell):
    assert csv_text(text) == cell


@given(st.text(st.characters(max_codepoint=0xFF) | st.characters(categories=["Cs", "Cf"])))
def test_printable_text_has_no_control_characters(text):
    shown = printable(text)
    assert shown.replace("\xa0", " ").isprintable() and printable(shown) == shown


@pytest.mark.parametrize("name", ["=1+1", "@x\x1b[2J", "a\r-2"])
def test_a_variables_name_stays_text_in_a_track(name, tmp_path, command):
    y = Y.copy()
    y[0, 0] = np.nan
    np.savez(tmp_path / "a.npz", **{name: y, "other": [1, 2]})
    options = ("--spacing", 0.5, "--frame", 200, "--method", "music", "--sources", 2)
    status, out, error = command("track", tmp_path / "a.npz", *options)
    first = next(csv.DictReader(io.StringIO(out)))
    assert status == 0 and printable(name) in first["error"] and first["error"][0] not in "=+-@"
    assert (out + error).replace("\n", "").isprintable()


@pytest.mark.parametrize("word", ["\x1b[2J.npy", "--\x1b[2J"])
def test_a_message_holds_no_escape_code(word, command):
    status, _, error = command("estimate", word, "a.npy")
    assert status == 2 and "\x1b" not in error and r"\x1b" in error
