import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sewave

G = 9.80665
TIMES, VALUES = [0, 0.02, 0.04, 0.06], np.array([0, -0.125, 1.5, -6e-5])
ROWS = "0,0\n0.02,-0.125\n0.04,1.5\n0.06,-6.00E-05\n"
EUROPEAN = ROWS.replace(",", ";").replace(".", ",")
PEER = "PEER STRONG MOTION DATABASE RECORD\nMADE UP 01/01/00, 090\nTIME SERIES IN UNITS OF {}\n"
OLD = PEER + "4    0.0200    NPTS, DT\n   0.000000E+00  -0.125000E+00   0.150000E+01\n -0.6E-04\n"
NEW = PEER + "NPTS=      4, DT=   .0200 SEC\n  .0000000E+00-.1250000E+00  .1500000E+01-.6E-04\n"


def stamped(header, *stamps, gap=","):
    return "\n".join([header, *(f"{t}{gap}{v}" for t, v in zip(stamps, VALUES, strict=True))])


def clock(header, start, step):
    return stamped(header, *(start + k * step for k in range(4)))


def iso(form):
    return [form.format(f"{0.1 + t:.2f}"[2:]) for t in TIMES]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("records") / "record"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return sewave.read_record(path, **options)

    return read


GOOD = [
    (OLD.format("G"), {}, G),
    (NEW.format("G.  FILTER POINTS: HP=0.1 Hz"), {}, G),
    (NEW.format("CM/SEC") + " .0 .0\n", {}, 0.01),
    (OLD.format("CM/SEC/SEC").replace("\n", "\r\n"), {"encoding": "utf-16"}, 0.01),
    (NEW.format("COUNTS"), {"units": 0.5}, 0.5),
    ("time,acc (g)\n" + ROWS, {"encoding": "utf-8-sig"}, G),
    ("Station 12, 1995\nNPTS,4\n\nTime [s],Acc [cm/s^2]\n" + ROWS + ",\nPeak,1.5\n", {}, 0.01),
    ("Séisme\nTemps (s);Accélération (m/s²)\n" + EUROPEAN, {"encoding": "cp1252"}, 1),
    ("Время (s);Ускорение (g)\n" + EUROPEAN, {"encoding": "cp1251"}, G),
    ("Zeit\ta\ns\tmm/s2\n" + EUROPEAN.replace(";", "\t"), {"encoding": "utf-16-le"}, 1e-3),
    ("# time (s)  acc (gal)\n" + ROWS.replace(",", "   "), {}, 0.01),
    ("t[s] a[g]\n" + EUROPEAN.replace(";", " "), {}, G),
    ('"time","acc_g"\n"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1], {}, G),
    ("Units: ft/s^2\ntime,acc\n" + ROWS.replace("-", "\u2212"), {}, 0.3048),
    ("time_ms,acc in m/s2\n0,0\n20,-0.125\n40,1.5\n60,-6e-5", {}, 1),
    ("force (kN),time (s)\n0,0\n-0.125,0.02\n1.5,0.04\n-6e-5,0.06", {}, 1e3),
    ("time;acc (g)\n0;0\n0,02;-0.125\n0,04;1.5\n0,06;-6e-5", {}, G),
    ("Units are in g\ntime,acc\n" + ROWS, {}, G),
    ("Units: in\ntime,travel\n" + ROWS, {}, 0.0254),
    ("Units: cm/s2\ntime,N,E\n" + ROWS.replace("\n", ",7\n"), {"column": "N"}, 0.01),
    ("time,acc (m/s**2)\n" + ROWS, {}, 1),
    ("Time (ms) Ground acceleration (g)\n0 0\n20 -0.125\n40 1.5\n60 -6e-5", {}, G),
    (ROWS, {"units": "in/s^2"}, 0.0254),
    ("time,acc (g)\n" + ROWS, {"units": 1}, 1),
    ("acc (g)\n0\n-0.125\n1.5\n-6e-5\n", {"dt": 0.02}, G),
    ("acc (g)\n0\n-0,125\n1,5\n-6e-5\n", {"dt": 0.02, "decimal": ","}, G),
    ("t,NS (g),EW (gal)\n" + ROWS.replace(",", ",7,"), {"column": "EW"}, 0.01),
    ("t,NS (g),EW (gal)\n" + ROWS.replace("\n", ",7\n"), {"column": 1}, G),
    ("Time[s] Accel[g]\n" + ROWS.replace(",", "\t"), {}, G),
    ("time_ms,acc_g\n-------,-----\n0,0\n20,-0.125\n40,1.5\n60,-6e-5", {}, G),
    ("dt,0.02\nnpts,4\nacc (g),\n0,\n-0.125,\n1.5,\n-6e-5,\n", {"dt": 0.02}, G),
    (2 * "Lat 34.2 Lon 118.3 depth 10\n" + "t(s) a(g)\n" + ROWS.replace(",", " "), {}, G),
    ("Units: cm / s2\ntime,acc\n" + ROWS, {}, 0.01),
    ("Direction (NS)\ntime,NS 090 g\n" + ROWS, {}, G),
    *(
        (f"time,{name}\n" + ROWS, {}, G)
        for name in ("X1 (g)", "x2 [g]", "acc_x3 (g)", "Acc X2 (g)")
    ),
    *((NEW.format("G").replace(" SEC", cut), {}, G) for cut in (" SE", " S", "", "SE ")),
    *((OLD.format("G").replace("NPTS, DT", cut), {}, G) for cut in ("NPTS, D", "NPTS", "NP")),
    (
        NEW.replace("TIME", "ACCELERATION TIME").format("G").replace(" .0200 SEC", ""),
        {"dt": 0.02},
        G,
    ),
    ("Ground acceleration in g\n" + ROWS, {}, G),
    (",time,acc (g)\n0,0,0\n1,0.02,-0.125\n2,0.04,1.5\n3,0.06,-6e-5", {"column": "acc"}, G),
    ("time,acc (g)\n" + ROWS.replace("\n", ",ok\n"), {}, G),
    (clock("time,acc (g)", 1712345678.37, 0.02), {}, G),
    (clock("time (s),acc (g)", 43200.5, 0.02), {"dt": 0.02}, G),
    (clock("t [ms],acc (g)", 123457, 20), {}, G),
    (clock("timestamp,acc (g)", 1712345678371, 20), {}, G),
    (clock("epoch,acc (g)", 1712345678371001, 20000), {}, G),
    (clock("time (ns),acc (g)", 1712345678371001234, 20000000), {}, G),
    (stamped("Rate,50\nwhen,acc (g)", *iso("2023-06-30T08:00:01.{}Z")) + "\nPeak,1.5", {}, G),
    (stamped("time acc (g)", *iso("2023-06-30 08:00:01.{}+02:00"), gap=" "), {}, G),
    (stamped("date time acc (g)", *iso("2023/06/30 08:00:01.{}"), gap=" "), {}, G),
    (stamped("Datum;Zeit;a (g)", *iso("30.06.2023;08:00:01,{}"), gap=";"), {}, G),
    (stamped("time,acc (g)", *iso("8:00:01.{}")), {}, G),
    (stamped("time,acc (g)", *4 * ["2023-06-30 08:00:01"]), {"dt": 0.02}, G),
    (stamped("date,t (s),acc (g)", *(f"2023-06-30 08:00:01,{t}" for t in TIMES)), {"column": 1}, G),
    (
        stamped(
            "time,acc (g)",
            "2023-12-31T23:59:59.98Z",
            "2024-01-01T00:00:00Z",
            "2024-01-01T05:30:00.02+05:30",
            "2023-12-31T20:30:00.04-0330",
        ),
        {},
        G,
    ),
]


@pytest.mark.parametrize(("text", "options", "scale"), GOOD, ids=range(len(GOOD)))
def test_records_are_read_in_si(read, text, options, scale):
    record = read(text, **options)
    assert record.times == pytest.approx(TIMES, rel=1e-14)
    assert record.values == pytest.approx(scale * VALUES, rel=1e-14)


BAD = [
    (OLD.format("G")[:-10], {}, "NPTS = 4, but it holds 3"),
    (OLD.format("G") + "1.0\n", {}, "NPTS = 4, but it holds 5"),
    (OLD.format("G").replace("0.150000E+01", "********"), {}, "line 5"),
    (NEW.format("G/10"), {}, "unknown units 'G/10'"),
    (NEW.format("G"), {"dt": 0.01}, "DT = 0.02"),
    (ROWS, {}, "pass units="),
    ("Scale factor: 0.001\n\ntime,acc (g)\n" + ROWS, {}, "Scale factor: 0.001"),
    ("time,accel_in\n" + ROWS, {}, "pass units="),
    ("time,Torque (Nm)\n" + ROWS, {}, "unknown units"),
    ("time,acc (g) x 0.01\n" + ROWS, {}, "unknown units"),
    ("Units: g * 0.001\ntime,acc\n" + ROWS, {}, "unknown units"),
    ("Units: gal\ntime,acc (g)\n" + ROWS, {}, "'g or gal'"),
    ("Time in ms\n\ntime,acc (g)\n" + ROWS, {}, "title mentions 'ms'"),
    ("PGA (g): 0.3\ntime,a_g\n" + ROWS, {}, "pass units="),
    ("time,acc (0.001 g)\n" + ROWS, {}, "unknown units"),
    ("time,acc x 10^-3 (g)\n" + ROWS, {}, "unknown units"),
    ("time,acc (cm/s²)\n" + ROWS, {"encoding": "cp850"}, "unknown units"),
    ("time,acc (g)\n" + ROWS, {"units": "m/s^2"}, "header says 'g'"),
    ("time (days),acc (g)\n" + ROWS, {}, "times have the unknown units"),
    ("acc (g)\n0\n1\n", {}, "pass dt="),
    ("NS (g),EW (g)\n" + ROWS, {}, "pass dt="),
    ("sample,acc (g)\n1,0.5\n2,0.1\n", {}, "count the rows"),
    ("time,acc (g)\n" + ROWS, {"dt": 0.01}, "times of its own"),
    ("time,acc (g)\n0,\n0.5,\n", {"dt": 0.5, "units": 1}, "none of values"),
    ("t,NS (g),EW (g)\n" + ROWS.replace(",", ",7,"), {}, r"column= one of 1 \('NS \(g\)'\), 2"),
    ("time;acc (gal)\n0;1,250\n1;2,500\n", {}, "pass decimal="),
    ("time;acc (gal)\n0;1.250\n1;2.500\n", {}, "pass decimal="),
    ("time,acc (g)\n" + EUROPEAN.replace(";", ","), {}, "line|column"),
    ("time,acc (g)\n" + ROWS.replace("1.5", ""), {}, "line 4"),
    ("time,acc (g)\n" + ROWS.replace("0,0\n", "0,#N/A\n"), {}, "line 2"),
    ("time,acc (g)\nabout " + ROWS, {"units": "g"}, "line 2"),
    ("time,acc (g)\n" + ROWS + "0.08", {}, "line 6"),
    ("time,acc (g)\n" + ROWS.replace("0.04", "0.02"), {}, "line 4 follows"),
    ("acc (g)\n1\n2\n\n3\n", {"dt": 1}, "missing after line 3"),
    ("1 2 3\n4 5 6\n", {"dt": 1}, "one on each line"),
    ("1 2 3\n4 5 6\n7\n", {"dt": 1, "units": 1, "column": 0}, "one on each line"),
    ("12\n0.5\n" + 12 * "0.1\n", {"dt": 0.5, "units": 1}, "line 1 may give the number of values"),
    ("Period (s),Sa (g)\n" + ROWS, {}, "a spectrum"),
    ("Units: g\ntime,acc,vel\n" + ROWS.replace("\n", ",7\n"), {"column": "vel"}, "pass units="),
    ("Acceleration in N direction\n\ntime,acc\n" + ROWS, {}, "pass units="),
    ("time,acc\nminutes,g\n" + ROWS, {}, "mentions 'minutes'"),
    ("time_ms ground acc\n" + ROWS.replace(",", " "), {"units": 1}, "mentions 'ms'"),
    *(
        (f"{name},acc (g)\n" + ROWS, {}, "head them")
        for name in ("time_ns", "TimeMs", "timeMillis", "time in days", "t_hours", "time 0.01 s")
    ),
    *(
        (f"time,{name}\n" + ROWS, {}, "unknown units")
        for name in ("acc milli g", "acc in 0.01 g", "Moment kN m")
    ),
    *(
        (f"Units: {unit}\n\ntime;load\n" + EUROPEAN, {}, "unknown units")
        for unit in ("g (x 0.001)", "G (1/1000)", "g, multiplied by 10", "N / mm2", "mm, N, s")
    ),
    *(
        (
            f"{header}\n1,0,0{end}\n2,0.02,0.1{end}\n3,0.04,0.3{end}",
            {"column": "acc"},
            "fewer names",
        )
        for header, end in [("time,acc (g)", ""), ("time,acc (g),", ""), ("time,acc,flag", ",ok")]
    ),
    ("acc (g)\n" + ROWS, {"dt": 0.02, "column": 0}, "fewer names"),
    *(
        (f"time,{name}\n" + ROWS, {}, "unknown units")
        for name in ("x100 (g)", "a (g) X2", "a x2 (g)")
    ),
    (NEW.replace("TIME", "VELOCITY TIME").format("CM/S").replace("=   .0200 SEC", ""), {}, "cut"),
    (clock("timestamp,acc (g)", 5400000, 20), {}, "seconds, milliseconds or days"),
    (clock("time,acc (g)", 45356.42, 0.02 / 86400), {}, "seconds, milliseconds or days"),
    (clock("time (s),acc (g)", 1712345678371, 20), {}, "Unix time in milliseconds"),
    (stamped("time,acc (g)", *4 * ["2023-06-30 08:00:01"]), {}, "line 3 follows .* pass dt="),
    (
        stamped("t,acc (g)", *iso("1/2/23 23:59:59.{}")[:3], "2/2/23 0:00:00"),
        {},
        "changes on line 5",
    ),
    (stamped("t,acc (g)", "8:00:01", "8:00:02", "", "8:00:04"), {}, "line 4"),
    ("2 CORRECTED ACCELEROGRAM\n*\n -32768 2020\n 1.0 2.0\n", {"dt": 1, "column": 0}, "SMC"),
    ("", {}, "no rows of numbers"),
    ("PK\x03\x04", {}, "save the record as CSV"),
    ("000001D \x01\x02\x03", {}, "ObsPy"),
]


@pytest.mark.parametrize(("text", "options", "message"), BAD, ids=range(len(BAD)))
def test_what_is_damaged_or_ambiguous_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(("start", "step"), [(0.02, 0.02), (-1, 0.5), (5, 0.001), (100, 1)])
def test_a_record_that_is_meant_to_start_late_stays_where_it_is(read, start, step):
    assert read(clock("time (s),acc (g)", start, step)).times[0] == start


def in_rows(values, width, form="{:9.5f}"):
    rows = [values[k : k + width] for k in range(0, len(values), width)]
    return "".join(" ".join(map(form.format, row)) + "\n" for row in rows)


COUNTS = np.round(4000 * np.sin(0.3 * np.arange(100)) * np.exp(-0.03 * np.arange(100)))
GAL = 3920 / 6182761


def knet(counts, peak):
    return f"""Origin Time       2001/01/01 00:00:00
Station Code      ABC001
Sampling Freq(Hz) 50Hz
Duration Time(s)  2
Dir.              E-W
Scale Factor      3920(gal)/6182761
Max. Acc. (gal)   {peak:.3f}
Memo.
{in_rows(counts, 8, "{:8.0f}")}"""


def test_knet_is_read_whole_and_without_the_offset_of_its_recorder(read):
    text = knet(COUNTS, GAL * abs(COUNTS).max())
    for record in read(text), read(text.replace("\n", "\r\n"), column=0, dt=0.02, units="gal"):
        assert record.times == pytest.approx(0.02 * np.arange(100))
        assert record.values == pytest.approx(0.01 * GAL * COUNTS)
    centred = COUNTS - COUNTS.mean()
    record = read(knet(COUNTS - 18000, GAL * abs(centred).max()))
    assert record.values == pytest.approx(0.01 * GAL * centred)
    for damaged, cause in [
        (text[: text.rindex("\n", 0, -1)], "implies 100 values, but it holds 96"),
        (text.replace("/6182761", "/0"), "'Scale Factor' is missing or damaged"),
        (text.replace("Memo.\n", ""), "'Memo.' is missing"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(damaged, column=0, dt=0.02, units="gal")


def test_a_series_that_wraps_is_never_read_in_part(read):
    t = 0.01 * np.arange(240)
    smooth, rough = np.sin(20 * t), np.random.default_rng(0).normal(size=240)
    bare = {"dt": 0.01, "column": 0, "units": "g"}
    timed = np.column_stack([t[::4], smooth.reshape(-1, 4)]).ravel()
    for text, options in [
        *((in_rows(smooth, width), bare) for width in (2, 3, 8)),
        (in_rows(smooth, 5), {}),
        ("Number of points: 240\n" + in_rows(rough, 3), bare),
        (in_rows(np.column_stack([t, rough]).ravel(), 6), {"column": 1, "units": "g"}),
        (in_rows(timed, 5), {"column": 1, "units": "g"}),
    ]:
        with pytest.raises(ValueError, match="run on from row to row"):
            read(text, **options)
    with pytest.warns(sewave.SewaveWarning, match="8 columns with no headings"):
        read(in_rows(rough, 8), **bare)


@pytest.mark.filterwarnings("error")
def test_columns_that_are_alike_are_not_taken_for_one_series(read):
    t = 0.01 * np.arange(240)
    for columns in (np.outer(np.sin(20 * t), [1, 1, 1.01]), np.sin(np.outer(t, [20, 31, 47]))):
        record = read(in_rows(columns.ravel(), 3), dt=0.01, column=1, units=1)
        assert record.values == pytest.approx(columns[:, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "options", "order"),
    [
        (NEW.format("CM"), {}, 0),
        (NEW.format("CM/SEC"), {"units": 0.01}, 1),
        (NEW.replace("TIME", "VELOCITY TIME").format("KINE"), {"units": 0.01}, 1),
        ("time,Displacement\n" + ROWS, {"units": 1}, 0),
        ("time,level\n" + ROWS, {"units": 1}, None),
        (ROWS, {"units": "in/s"}, 1),
        ("time,a (gal)\n" + ROWS, {}, 2),
        ("time,force (kN)\n" + ROWS, {}, None),
    ],
)
def test_a_record_knows_what_it_measures_also_after_pickling(read, text, options, order):
    record = pickle.loads(pickle.dumps(read(text, **options)))
    assert isinstance(record, sewave.Signal)
    assert getattr(record, "order", None) == order


@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=9),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_dialect_gives_back_what_was_written(read, values, marks, encoding, newline):
    delimiter, decimal = marks
    rows = [f"{k / 4}{delimiter}{v!r}".replace(".", decimal) for k, v in enumerate(values)]
    record = read(newline.join([f"time{delimiter}a (m/s²)", *rows]), encoding)
    assert record.values.tolist() == values and record.times[-1] == (len(values) - 1) / 4


def test_whole_times_with_no_unit_draw_a_warning(read):
    rows = "".join(f"{10 * k},{k % 7 / 10}\n" for k in range(200))
    with pytest.warns(UserWarning, match="may count milliseconds"):
        read("timestamp,acc (g)\n" + rows)
    assert read("timestamp (ms),acc (g)\n" + rows).times[-1] == pytest.approx(1.99)
