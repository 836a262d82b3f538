"""Text whose header, labels or remarks say how to read it."""

import gzip
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdoa as bd

Y = bd.simulate(bd.ULA(12), [20.0], snapshots=30, seed=2).y
NAMINGS = [
    {"ant{}": lambda y: y},
    {"Channel_{}": lambda y: y},
    {"I{}": np.real, "Q{}": np.imag},
    {"ch{}_re": np.real, "ch{}_im": np.imag},
    {"Re(y{})": np.real, "Im(y{})": np.imag},
    {"rx{}Real": np.real, "rx{}Imag": np.imag},
    {"x{}_r": np.real, "x{}_i": np.imag},
    {"mag{}": np.abs, "phase{}": np.angle},
    {"amp{}": np.abs, "phase{}": lambda y: np.angle(y, deg=True)},
    {"S{}_dB": lambda y: 20 * np.log10(abs(y)), "S{}_deg": lambda y: np.angle(y, deg=True) % 360},
]


def load(text, **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_text(text, encoding="utf-8")
        return bd.load(Path(folder, "a.csv"), **options)


def table(columns, mark=",", transposed=False):
    lines = [[name, *(x if isinstance(x, str) else f"{x:.10f}" for x in c)] for name, c in columns]
    return "".join(
        mark.join(row) + "\n" for row in (lines if transposed else zip(*lines, strict=True))
    )


@settings(max_examples=150)
@given(
    st.sampled_from(NAMINGS),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from([0, 1]),
    st.sampled_from(["", "index", "remarks", "comment", "transposed"]),
    st.data(),
)
def test_named_columns_read_back_in_any_order(naming, mark, base, extra, data):
    columns = [(name.format(n + base), f(Y[n])) for n in range(12) for name, f in naming.items()]
    columns = data.draw(st.permutations(columns))
    if extra == "index":
        columns = [("time", np.arange(30.0)), *columns]
    if extra == "remarks":
        columns = [*columns, ("note", ["gain up 3 dB", "", "ok", "", "", "Wi-Fi on"] * 5)]
    text = "# " * (extra == "comment") + table(columns, mark, extra == "transposed")
    np.testing.assert_allclose(load(text).samples(), Y, atol=1e-8)


def iq_columns(names, parts=(np.real, np.imag)):
    return [(name, parts[n % 2](Y[n // 2])) for n, name in enumerate(names.split(","))]


@pytest.mark.parametrize(
    "text",
    [
        table(iq_columns("I,Q,I,Q")),
        table(iq_columns("I,Q,I.1,Q.1")),
        table(iq_columns("Q,I,Q,I", (np.imag, np.real))),
        table(iq_columns("left I,left Q,right I,right Q")),
        "ch1,,ch0,\n" + table([*iq_columns("I,Q,I,Q")[2:], *iq_columns("I,Q")]),
        "I0,Q0,I1,Q1\n" + table(iq_columns("V,V,V,V")),
        table([("1", Y[1]), ("0", Y[0])]),
        table([("rssi", abs(Y[5])), *iq_columns("I0,Q0,I1,Q1"), ("angle", [20.0] * 30)]),
        table([("ch0", Y[0]), ("ch1", Y[1]), ("temperature", abs(Y[5]))]),
        table([("", Y[0]), ("", Y[1]), ("", ["moved, then stopped", *[""] * 29])]),
        table([("", Y[0]), ("", Y[1]), ("", ["2025-01-01 12:00:00"] * 30)]),
    ],
    ids=lambda text: text[:30],
)
def test_other_headers_and_extra_columns(text):
    np.testing.assert_allclose(load(text).samples(), Y[:2], atol=1e-8)


def test_what_was_moved_guessed_or_left_out_is_said():
    for columns, said in [
        ([("ch1", Y[1]), ("ch0", Y[0])], "order of their names: ch0, ch1"),
        ([("ch0", Y[0]), ("ch1", Y[1]), ("ch3", Y[3])], "skip some numbers"),
        ([("ch0", Y[0]), ("ch1", Y[1]), ("rssi", abs(Y[5]))], "no channel's column: rssi"),
        ([("ch0", Y[0]), ("ch1", Y[1]), ("ch2", [""] * 30)], "ch2 of .* is blank"),
        ([("", Y[0]), ("", Y[1]), ("", abs(Y[5]))], "Column 3 of .* has no imaginary parts"),
        (iq_columns("mag0,phase0,mag1,phase1", (abs, np.angle)), "taken as radians"),
    ]:
        assert re.search(said, repr(load(table(columns))))


@pytest.mark.parametrize(
    ("names", "options", "cause"),
    [
        ("I0,Q0,I1,Q1", {"iq": "halves"}, "Leave --iq out"),
        ("I0,Q0,I1,Q2", {}, "two parts for each channel: see I1, Q2"),
        ("I0,Q0,I1", {}, "two parts for each channel: see I1"),
        ("mag0,mag1,mag2,mag3", {}, "one part of each sample"),
        ("mag0,phase0,mag1,phase1", {}, "negative magnitude"),
        ("mag0,phase0,mag1,phase1", {"iq": "pairs"}, "magnitudes and phases"),
        ("ch0,ch1,ch2,ch3", {}, "real samples for each channel.*--sample-rate"),
    ],
)
def test_no_advice_contradicts_the_header(names, options, cause):
    with pytest.raises(bd.InputError, match=cause) as refusal:
        load(table(iq_columns(names)), **options)
    assert options or "--iq" not in str(refusal.value)


def test_channel_names_settle_the_axis():
    text = table([(f"ant{n}", Y[n, :4]) for n in range(12)])
    np.testing.assert_allclose(load(text).samples(), Y[:, :4], atol=1e-8)


@pytest.mark.parametrize("label", ["rx1", "rx1_packet{}", "sample {}"])
def test_labels_of_snapshots_do_not_make_them_sensors(label):
    text = table([(label.format(n), Y[:, n]) for n in range(30)], transposed=True)
    np.testing.assert_allclose(load(text).samples(), Y, atol=1e-8)


def test_a_covariance_is_put_in_order_along_both_axes():
    matrix, order = Y @ Y.conj().T, sorted(range(12), key=str)
    text = table([(f"ant{n}", matrix[order, n]) for n in order])
    np.testing.assert_allclose(load(text, covariance=30).covariance().matrix, matrix, atol=1e-8)


@pytest.mark.parametrize("last", [["#N/A"] * 30, [*Y[2, :3], *["lost"] * 27], ["lost", *Y[2, 1:]]])
def test_a_damaged_last_channel_is_no_remark(last):
    with pytest.raises(bd.InputError, match="not a number"):
        load(table([("ch0", Y[0]), ("ch1", Y[1]), ("ch2", last)]))


@pytest.mark.parametrize(("mark", "decimal"), [(",", "."), (";", ","), ("\t", ","), (" ", ".")])
def test_brackets_are_negative_as_in_a_spreadsheet(mark, decimal):
    def spelled(x):
        return (f"({-x:.10f})" if x < 0 else f"{x:.10f}").replace(".", decimal)

    text = table([(name, [*map(spelled, c)]) for name, c in iq_columns("I0,Q0,I1,Q1")], mark)
    np.testing.assert_allclose(load(text).samples(), Y[:2], atol=1e-8)
    with pytest.raises(bd.InputError, match="minus sign"):
        load(text + mark.join(["-1"] * 4) + "\n")


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: f"```csv\n{text}```\n",
        lambda text: text + "Total;1;2;3;4\nMean;1;2;3;4\n",
        lambda text: text.replace("ok", '"two\nlines; 5"'),
        lambda text: text.replace("ok", "\x1b[32mok\x1b[0m"),
        lambda text: text.replace("ok", "o\0k", 1),
        lambda text: text.replace("-", "－").replace("7", "７"),
        lambda text: re.sub(r"-([\d.]+)", r"\1-", text),
        lambda text: re.sub(r"(\d)(\d{3}\.)", "\\1\u202f\\2", text).replace(".", ","),
    ],
)
def test_what_spreadsheets_and_terminals_add(edit):
    columns = [(name, 3000 * values) for name, values in iq_columns("I0,Q0,I1,Q1")]
    text = table([("day", ["Monday"] * 30), *columns, ("note", ["ok"] * 30)], ";")
    np.testing.assert_allclose(load(edit(text)).samples(), 3000 * Y[:2], atol=1e-8)


def test_compressed_text_is_read_within_a_limit(tmp_path):
    np.savetxt(tmp_path / "a.csv.gz", Y.T, delimiter=",")
    np.testing.assert_array_equal(bd.load(tmp_path / "a.csv.gz").samples(), Y)
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"0,0,0,0\n" * 2**21))
    with pytest.raises(bd.InputError, match="above the limit"):
        bd.load(tmp_path / "b.csv.gz")
