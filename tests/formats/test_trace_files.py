"""Traces as other programs write them: their columns, units and warm-up, and the limit on their size."""

import gzip
import json
import re
import shlex
import sys
import tracemalloc
from functools import partial

import pytest
from tqdm import tqdm
from traces import as_dict, read_trace

from torch_gradcode.cli import main, plan, plan_inputs
from torch_gradcode.formats import trace
from torch_gradcode.formats.trace import Times, read_times
from torch_gradcode.formats.trace import rows as trace_rows
from torch_gradcode.simulate.recorded import RecordedCluster

TIMES = {(step, rank): 0.8 if rank == 2 else 0.1 for step in range(6) for rank in range(4)}
RECORDS = [{"step": step, "rank": rank, "seconds": seconds} for (step, rank), seconds in TIMES.items()]


def table(header, line):
    rows = (
        line.format(
            step=step, rank=rank, s=s, ms=s * 1e3, us=s * 1e6, rate=4096 / s, n=n, clock=s * (step + 1)
        )
        for n, ((step, rank), s) in enumerate(TIMES.items())
    )
    return "\n".join([header, *rows])


def wide(header, line):
    return "\n".join([header, *map(line.format, range(6))])


LAYOUTS = {
    "no unit": table("step,rank,time", "{step},{rank},{s}"),
    "throughput": table("step,rank,step_time,tokens_per_sec", "{step},{rank},{s},{rate}"),
    "rates": table("iter,worker,it/s,samples_sec,s/it", "{step},{rank},{rate},{rate},{s}"),
    "a timestamp": table("time,global_step,local_rank,rank,duration", "17000000{n:02},{step},0,{rank},{s}"),
    "a date": table("time,step,rank,stepTimeMs", "2024-01-01 10:00,{step},{rank},{ms}"),
    "a span": table("step,rank,end_to_end_seconds", "{step},{rank},{s}"),
    "no wait": table("step,rank,seconds without waiting", "{step},{rank},{s}"),
    "a wait": table("step,rank,wait_seconds,seconds", "{step},{rank},3,{s}"),
    "a wait in another unit": table("step,rank,time_ms,comm_us", "{step},{rank},{ms},40"),
    "both halves": table("step,rank,fwd_bwd_ms,data_time", "{step},{rank},{ms},0.01"),
    "with loading": table("step,rank,data_and_compute_s", "{step},{rank},{s}"),
    "a share's samples": table("step,rank,seconds per 64 images", "{step},{rank},{s}"),
    "the run's minutes": table("step,rank,compute_seconds,minutes", "{step},{rank},{s},3"),
    "the documented name": table("step,rank (0-3),elapsed,seconds", "{step},{rank},{clock},{s}"),
    "microseconds": table("step,rank,time (\u00b5s)", "{step},{rank},{us}"),
    "a code page": table("step,rank,time (\u00b5s)", "{step},{rank},{us}").encode("cp1252"),
    "savetxt": table("# rank,step,seconds", "{rank},{step},{s}"),
    "savetxt with spaces": table("# rank, step, seconds", "{rank:e} {step:e} {s:e}"),
    "a comment": table("# step time of each rank", "{step},{rank},{s} # fine"),
    "a title like a header": table("Step time by rank\nrank step time [ms]", "{rank} {step} {ms}"),
    "R write.table": table('"rank" "step" "seconds"', '"{n}" {rank} {step} {s}'),
    "pandas print": table("    step  rank  seconds", "{n}   {step}   {rank}   {s}"),
    "Markdown": table("| step | rank | ms |\n|---|---|---|", "| {step} | {rank} | {ms} |"),
    "named ranks": table("step,rank,seconds", "{step},rank{rank},{s}"),
    "wide": wide("step,rank0,rank1,rank2,rank3", "{},0.1,0.1,0.8,0.1"),
    "wide with units": wide("rank_2_ms,rank_0_ms,rank_1_ms,rank_3_ms", "800,100,100,100"),
    "pivoted": wide("step,0,1,2,3", "{},0.1,0.1,0.8,0.1"),
    "a rank a row": "rank,0,1,2,3,4,5\n" + "\n".join(f"{r}" + f",{TIMES[0, r]}" * 6 for r in range(4)),
    "JSON lines": "\n".join(map(json.dumps, RECORDS)),
    "nested JSON": table("", '{{"step": {step}, "rank": {rank}, "perf": {{"time": {s}}}}}'),
    "JSON records": json.dumps(RECORDS, indent=1),
    "JSON columns": json.dumps({key: {n: r[key] for n, r in enumerate(RECORDS)} for key in RECORDS[0]}),
    "JSON lists": json.dumps({key: [record[key] for record in RECORDS] for key in RECORDS[0]}),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="trace.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_times(write, layout):
    assert read_trace(write(LAYOUTS[layout])) == pytest.approx(TIMES)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_read_one_by_one_join_those_read_in_batches(write, layout, monkeypatch):
    monkeypatch.setattr(trace_rows, "_BATCH_LINES", 4)
    content = LAYOUTS[layout]
    assert read_trace(write(content + (b"\n\n" if isinstance(content, bytes) else "\n\n"))) == pytest.approx(
        TIMES
    )


@pytest.mark.parametrize(
    ("header", "row", "seconds", "doubt"),
    [
        ("", "90.5", lambda step: 90.5, "--time-unit ms"),
        ("", "12", lambda step: 12, "--time-unit ms"),
        ("step,rank,time,compute_ms", "7,250", lambda step: 0.25, "--time-column time"),
        ("", "4000", lambda step: 4000, "--time-unit ms"),
        ("step,rank,seconds", "4000", lambda step: 4000, "--time-unit ms"),
        ("step,rank,seconds", "{}", lambda step: 2 + step, "running clock"),
        # As runs record them.
        ("step,rank,seconds", "{:.6f}", lambda step: 5000, "unit in doubt"),
        ("step,rank,seconds", "{:.6f}", lambda step: 0.000004, "unit in doubt"),
        ("step,rank,seconds", "{:.6f}", lambda step: step + 1, "running clock"),
    ],
    ids=range(9),
)
def test_odd_times_in_a_known_format_load_with_a_warning(write, caplog, header, row, seconds, doubt):
    rows = (f"{step},{rank},{row.format(seconds(step))}" for step, rank in TIMES)
    times = read_trace(write("\n".join([header, *rows])))
    assert times == {(step, rank): seconds(step) for step, rank in TIMES}
    (warning,) = caplog.messages
    assert doubt in warning


@pytest.mark.parametrize(
    ("gap", "fast", "slow", "warns"),
    [
        (",", "659", '"1,318"', True),
        ("\t", "1,100", "2,318", True),
        (";", "659", "1.318", True),
        (";", "1,100", "2,318", False),
        (",", "1.100", "2.318", False),
        (",", "0.659", "1.318", False),
        ("\t", "6,5", "1,318", False),
    ],
)
def test_what_may_be_a_thousands_separator_is_named(write, caplog, gap, fast, slow, warns):
    rows = [("step", "rank", "time_ms"), *((step, rank, slow if rank == 2 else fast) for step, rank in TIMES)]
    read_trace(write("\n".join(gap.join(map(str, row)) for row in rows)))
    assert ("thousands separator" in caplog.text) == warns


@pytest.mark.parametrize(("gap", "end"), [(",", "\n"), (",", "\r\n"), (";", "\r\n")])
def test_a_runs_own_trace_is_believed_however_it_was_saved(write, caplog, gap, end):
    rows = [
        "step,rank,seconds,data_wait",
        *(f"{step},{rank},{step + 1:.6f},0.000000" for step, rank in TIMES),
    ]
    times = read_times(write(end.join(rows).replace(",", gap)))
    assert times.without_waits and as_dict(times) == {(step, rank): step + 1 for step, rank in TIMES}
    assert "running clock" in caplog.text


def test_a_rank_may_be_in_the_files_name_and_a_wide_table_may_have_gaps(write):
    files = [write(f"step,seconds\n0,{rank + 1}\n", f"rank{rank}.csv") for rank in range(2)]
    assert read_trace(*files) == {(0, 0): 1, (0, 1): 2}
    assert read_trace(write("step,rank0,rank1\n0,1,2\n1,NA,3\n")) == {(0, 0): 1, (0, 1): 2, (1, 1): 3}


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (table("step,rank,data_time,step time", "{step},{rank},0.01,{s}"), "several columns"),
        (table("step,rank,compute_ms,backward_ms", "{step},{rank},{ms},5"), "several columns"),
        (table("step,rank,step_time,backward_ms", "{step},{rank},{s},5"), "several columns"),
        (table("step,rank,cost", "{step},{rank},{s}"), "no column is named"),
        (table("step,rank,time", "{step},{rank},{ms}"), "unit in doubt"),
        (table("step,rank,seconds", "{step},{rank},{us}"), "unit in doubt"),
    ],
    ids=range(6),
)
def test_a_doubt_suggests_the_flag_that_settles_it(write, capsys, content, doubt):
    command = ["plan", write(content), "--steps", "6", "--json"]
    assert main(command) == 2
    message = capsys.readouterr().err
    assert doubt in message
    figures = []
    for flag in re.findall(r"\((--.*?)\)", message):
        assert main([*command, *shlex.split(flag)]) == 0
        figures.append(json.loads(capsys.readouterr().out)["predictions"]["ddp"]["step_seconds"])
    assert pytest.approx(0.8) in figures


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("step,rank,elapsed", "{step},{rank},{clock}"), "running clock"),
        (table("step,rank,time", "{step},{rank},17000000{n:02}"), "running clock"),
        (table("step,rank,tokens_per_sec", "{step},{rank},{rate}"), "no column is named"),
        (table("step,rank,wait_seconds", "{step},{rank},{s}"), "without waiting"),
        (LAYOUTS["JSON lines"][:-5], "line 24 is not valid JSON"),
        (LAYOUTS["JSON lines"] + '\n{"step": 7, "rank": 0}', "line 25 .* nothing for the time"),
        ('{"a": 1}', "does not name the columns"),
        ("0.1,0.1,0.8,0.1\n" * 3, "step,rank0,rank1"),
    ],
    ids=range(8),
)
def test_what_is_no_time_of_a_step_is_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_trace(write(content))


@pytest.mark.parametrize(
    ("slow", "warm_up"),
    [
        ({}, 0),
        ({(0, 1): 9}, 1),
        ({(0, 1): 9, (2, 0): 3}, 3),
        ({(0, 0): 2, (0, 1): 2, (30, 0): 5}, 1),
        ({(0, 1): 9, (4, 0): 3}, 1),
        ({(step, 1): 0.8 for step in range(20)}, 0),
        ({(step, 1): 0.8 for step in range(0, 50, 10)}, 0),
    ],
)
def test_only_slowness_that_belongs_to_the_start_is_warm_up(slow, warm_up):
    times = {(step, rank): 0.1 for step in range(50) for rank in range(2)} | slow
    rest = {key: seconds for key, seconds in times.items() if key[0] >= warm_up}
    kept, count = Times.of(times).without_warm_up()
    assert (as_dict(kept), count) == (rest, warm_up)


def test_the_plan_leaves_out_warm_up_and_says_what_it_read(write, capsys):
    rows = [
        f"{step},{rank},{100 if step else 9000 if rank == 2 else 4000}"
        for step in range(99)
        for rank in range(4)
    ]
    assert main(["plan", write("\n".join(["step,rank,time_ms", *rows])), "--steps", "98"]) == 0
    output = capsys.readouterr()
    assert "column 'time_ms', in ms. A rank's typical step takes 100.0 ms" in output.out
    assert "warm-up: the first step" in output.out and "Plain DDP is best" in output.out
    assert not output.err


def test_a_terminal_sees_progress(write, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for module in (plan, plan_inputs):
        monkeypatch.setattr(module, "tqdm", partial(tqdm, mininterval=0))
    assert main(["plan", write(LAYOUTS["wide"]), "--steps", "6"]) == 0
    shown = capsys.readouterr().err
    assert "\rReading the trace: 100%" in shown and "\rSimulating on demand:  50%" in shown


@pytest.mark.parametrize(
    "content",
    [
        "never parsed\n" * 30,
        "never parsed\r" * 30,
        gzip.compress(b"never parsed\n" * 30),
        wide("step,rank0,rank1,rank2,rank3", "{},1,1,never,parsed") + "\n",
        LAYOUTS["JSON lists"],
    ],
    ids=["lines", "carriage returns", "gzip", "a column a rank", "JSON"],
)
def test_a_trace_with_too_many_times_is_refused(write, monkeypatch, content):
    monkeypatch.setattr(trace_rows, "MAX_ROWS", 20)
    with pytest.raises(ValueError, match=r"past the limit of 20 times. Keep fewer steps"):
        read_trace(write(content))


def test_gzip_and_json_documents_have_a_lower_limit_than_plain_rows(write, monkeypatch):
    monkeypatch.setattr(trace, "MAX_BULK_BYTES", 200)
    monkeypatch.setattr(trace, "MAX_GZIPPED_BYTES", 100)
    for layout in ("no unit", "JSON lines", "nested JSON"):
        assert read_trace(write(LAYOUTS[layout])) == TIMES
    documents = [LAYOUTS[f"JSON {kind}"] for kind in ("records", "columns", "lists")]
    packed = gzip.compress(LAYOUTS["no unit"].encode())
    for content in (*documents, documents[0].encode("utf-16"), packed, "one line " * 30):
        with pytest.raises(ValueError, match=r"past the limit .* plain CSV"):
            read_trace(write(content))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_an_encoding_may_be_named_or_not(write, encoding):
    # The title moves a line's end and a character across the end of the first chunk.
    for title in range(4090, 4098):
        path = write(f"{'t' * title}\u00e9\n{LAYOUTS['microseconds']}".replace("\n", "\r\n").encode(encoding))
        assert read_trace(path) == read_trace(path, encoding=encoding) == pytest.approx(TIMES)
    with pytest.raises(ValueError, match="no encoding 'ansi-x'"):
        read_trace(path, encoding="ansi-x")


@pytest.mark.parametrize(
    "content",
    [
        "rank,warmup_steps,measured_steps,median_ms\n0,5,40,100\n1,5,40,310\n",
        "rank,steps,mean_seconds\n0,40,0.1\n1,40,0.3\n",
        "worker;n_iter;time\n0;40;0,1\n1;38;0,3\n",
        "rank mean std\n0 0.1 0.01\n1 0.3 0.02\n",
        json.dumps([{"rank": rank, "num_steps": 40, "seconds": 0.1} for rank in range(2000)]),
    ],
    ids=range(5),
)
def test_a_summary_is_no_trace(write, content):
    with pytest.raises(ValueError, match=r"summary with a row for each rank. A trace has a row for each"):
        read_trace(write(content))


def test_a_trace_is_no_summary_however_few_its_steps(write):
    assert read_trace(write("step,rank,seconds\n40,0,0.1\n40,1,0.3\n")) == {(40, 0): 0.1, (40, 1): 0.3}
    rows = [f"{step},{rank},0.1\n" for step in (40, 41) for rank in range(4096)]
    assert len(read_trace(write("steps,rank,seconds\n" + "".join(rows)))) == len(rows)


def test_memory_follows_the_rows_even_where_ranks_share_no_steps(write):
    count = 40_000
    path = write("".join(f"{step},{step % 500},0.1\n" for step in range(count)))
    tracemalloc.start()
    try:
        cluster = RecordedCluster(read_times(path), max_steps=40)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert cluster.gaps == 499 * count and peak < 250 * count
