import numpy as np
import pytest

from captures.formats import read_samples

SAMPLES = np.random.default_rng(1).normal(size=(40, 2)).round(5) @ [1, 1j]


def rows(form, samples=SAMPLES):
    """A line a sample, from its index n, its time t at 1 MS/s, and i and q."""
    return "".join(form.format(n=n, t=n * 1e-6, i=x.real, q=x.imag) + "\n" for n, x in enumerate(samples))


@pytest.fixture
def read(tmp_path):
    def read(text, name="a.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_samples(tmp_path / name, **options)

    return read


PLAIN = "I,Q\n" + rows("{i},{q}")
SAVED = {
    "plain": PLAIN,
    "no header": rows("{i},{q}"),
    "no last newline": PLAIN.strip(),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "I,Q\n" + rows('"{i}"|"{q}"').replace(".", ",").replace("|", ","),
    "blanks and decimal commas": rows("{i} {q}").replace(".", ","),
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": "# I Q\n" + rows("{i:16.7e}{q:16.7e}"),
    "Q first": "imag,REAL\n" + rows("{q},{i}"),
    "longer names": "In-phase (V),Quadrature (V)\n" + rows("{i},{q}"),
    "millivolts": "I,Q\nmV,mV\n" + rows("{i},{q}", SAMPLES * 1000),
    "index": "n,I,Q\n" + rows("{n},{i},{q}"),
    "index last": "I,Q,Index\n" + rows("{i},{q},{n}"),
    "index, no header": rows("{n},{i},{q}"),
    "pandas": ",I,Q\n" + rows("{n},{i},{q}"),
    "pandas, no names": ",0,1\n" + rows("{n},{i},{q}"),
    "R": '"I","Q"\n' + rows('"{n}",{i},{q}'),
    "titles": "Amplifier 3, 25 °C\n2026\nGain,30\n\n" + PLAIN,
    "title, no header": "Amplifier output,\n" + rows("{i},{q}"),
    "empty rows": "\n,\n" + PLAIN.replace("\n", "\n\n,\n"),
    "padding": ",,I,Q,,\n" + rows(",,{i},{q},,"),
    "comments": PLAIN + "# end. 40 rows\n",
    "remarks": "Date,I,Q,Remark\n" + rows('2026-01-02,{i},{q},"fine, so far"'),
    "minus sign": PLAIN.replace("-", "−"),
    "MATLAB": rows("{i}{q:+}i"),
    "spaced": "x\n" + rows("{i} {q:+}i").replace(" +", " + ").replace(" -", " - "),
    "NumPy": rows(" ({i:.8e}{q:+.8e}j)"),
    "complex with index": "n;iq\n" + rows("{n};{i}{q:+}J").replace(".", ","),
    "C++": rows("({i},{q})"),
    "row vector": rows("{i}{q:+}i").strip().replace("\n", ","),
    "two rows": "\n".join(",".join(map(str, part)) for part in (SAMPLES.real, SAMPLES.imag)),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(read, text):
    recording = read(text)
    assert recording.samples == pytest.approx(SAMPLES, abs=1e-12)
    assert recording.sample_rate_hz is None


@pytest.mark.parametrize("name", ["A.CSV", "a.txt", "a.dat", "a"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_under_any_name(read, name, encoding):
    assert np.array_equal(read(SAVED["titles"], name, encoding).samples, SAMPLES)


@pytest.mark.parametrize(
    "text",
    [
        "time,I,Q\n" + rows("{t},{i},{q}"),
        "Time (µs),I,Q\n" + rows("{n},{i},{q}"),
        "I,Q,t_us\n" + rows("{i},{q},{n}"),
        "# Sample rate: 1 MS/s\n" + PLAIN,
        "fs (MHz),1\n" + PLAIN,
        "XDelta,1e-6\nY\n" + rows("{i},{q}"),
        "Ch1_Clock[Hz];1,0E+006\nIQ_I;IQ_Q\n" + rows("{i};{q}").replace(".", ","),
    ],
)
def test_the_rate_comes_from_times_or_the_header(read, text):
    recording = read(text)
    assert np.array_equal(recording.samples, SAMPLES)
    assert recording.sample_rate_hz == 1e6


SCOPES = {
    "bare": rows("{t},{i}"),
    "Keysight": "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{i:+E},{q:+E}"),
    "LeCroy": "LECROY,1,Waveform\nSegments,1,SegmentSize,40\n#1,01-Jan-2026 10:00:00,0\nTime,Ampl\n"
    + rows("{t},{i}"),
    "Rigol": "X,CH1,Start,Increment,\nSequence,Volt,0,1e-6\n" + rows("{n},{i},"),
    "time last": "CH1,X\nVolt,Second\n" + rows("{i},{t}"),
    "older Tektronix": '"Record Length",40,"Points"' + rows(",,,{t},{i}")[2:],
}


@pytest.mark.parametrize("text", SCOPES.values(), ids=SCOPES)
def test_an_oscilloscope_record_is_real_and_has_a_rate(read, text):
    recording = read(text)
    assert recording.samples.dtype == float
    assert np.array_equal(recording.samples, SAMPLES.real)
    assert recording.sample_rate_hz == 1e6


def test_channel_picks_one_column_or_two(read):
    text = "Time,CH2,CH3\n" + rows("{t},{i},{q}")
    assert np.array_equal(read(text, channel=2).samples, SAMPLES.real)
    assert np.array_equal(read(text, channel="CH2,CH3").samples, SAMPLES)
    with pytest.raises(ValueError, match="--channel one of: CH2, CH3"):
        read(text, channel=1)


def test_times_with_few_digits_still_give_the_rate(read):
    text = "time,v\n" + "".join(f"{n / 3e6:.3e},{n % 7}\n" for n in range(30_001))
    assert read(text).sample_rate_hz == pytest.approx(3e6)


def test_whole_numbers_and_short_files(read):
    assert read("12,-7\n-3,4\n").samples.tolist() == [12 - 7j, -3 + 4j]
    assert read("I,Q\n1,2\n2,3\n3,4\n4,5\n").samples.tolist() == [1 + 2j, 2 + 3j, 3 + 4j, 4 + 5j]
    assert read("1+2i\n").samples.tolist() == [1 + 2j]
    assert read("0,05\n-1,5\n").samples.tolist() == [0.05, -1.5]


def without_row(text, index):
    lines = text.splitlines(keepends=True)
    return "".join(lines[:index] + lines[index + 1 :])


REFUSED = {
    "line 42, column 2 holds 'NaN', which is not finite": PLAIN + "0.1,NaN\n",
    "line 42, column 1 holds '#N/A'": PLAIN + "#N/A,0.1\n",
    "line 42 has 1 of the 2 values": PLAIN + "0.1",
    "line 42 has 3 of the 2 values": PLAIN + "0.1,0.2,0.3\n",
    "line 2, column 1 holds 'oops'": "I,Q\noops,0.1\n" + rows("{i},{q}"),
    "line 2, column 2 is empty": "I,Q\n0.1,,0.2\n" + rows("{i},{q}"),
    "line 1, column 1 is empty": ",0.1\n" + rows("{i},{q}"),
    "line 1, column 2 holds 'x'": "0.1,x\n" + rows("{i},{q}"),
    "line 1, column 1 holds 'nan'": "nan,nan\n" + rows("{i},{q}"),
    r"holds '\(0.1\)'": PLAIN + "(0.1),(0.2)\n",
    "cut short: its last line": rows("{i:e},{q:e}")[:-2],
    "declares 50 rows and holds 40": "Record Length,50\nTIME,CH1\n" + rows("{t},{i}"),
    "not evenly spaced, most of all after sample 20": without_row(rows("{t},{i}"), 20),
    "index goes from 19 to 21": without_row(rows("{n},{i},{q}"), 20),
    "rate of 2e\\+06 Hz and its times": "fs,2e6\ntime,I,Q\n" + rows("{t},{i},{q}"),
    "names 2 columns and its rows have 4": PLAIN.replace(".", ","),
    "two whole numbers or one": "12,5\n13,75\n",
    "decimals or thousands": "I\tQ\n1,234\t987\n-2,500\t12\n",
    "has a point": "I;Q\n1.234,5;0,5\n",
    "--channel 1,2 for I and Q": rows("{t},{i},{q}"),
    "--channel a,b": "a,b\n" + rows("{i},{q}"),
    "--channel I_in,Q_in or I_out,Q_out": "I_in,Q_in,I_out,Q_out\n" + rows("{i},{q},{i},{q}"),
    "spectrum or polar": "magnitude,phase\n" + rows("{i},{q}"),
    "no row of numbers": "I,Q\n",
}


@pytest.mark.parametrize(("cause", "text"), REFUSED.items(), ids=range(len(REFUSED)))
def test_what_is_ambiguous_or_damaged_is_refused_with_the_cause(read, cause, text):
    with pytest.raises(ValueError, match=rf"a\.csv: .*{cause}"):
        read(text)


def test_rows_and_line_numbers_run_on_across_blocks(read):
    text = "I,Q\n" + rows("{i},{q}") * 4000
    assert np.array_equal(read(text).samples, np.tile(SAMPLES, 4000))
    with pytest.raises(ValueError, match="line 160002,"):
        read(text + "0.1,inf\n")
