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
    ("", {}, "no rows of numbers"),
    ("PK\x03\x04", {}, "save the record as CSV"),
    ("000001D \x01\x02\x03", {}, "ObsPy"),
]


@pytest.mark.parametrize(("text", "options", "message"), BAD, ids=range(len(BAD)))
def test_what_is_damaged_or_ambiguous_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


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
