"""Traces that are spread over a folder, with the rank in each file's name."""

import gzip

import pytest
from traces import read_trace

SIZE = 12
TIMES = {(step, rank): 0.125 * (1 + rank + step % 2) for step in range(5) for rank in range(SIZE)}


def own(rank):
    return "step,compute_s\n" + "".join(f"{step},{TIMES[step, rank]}\n" for step in range(5))


def download(rank, scale=1):
    rows = (f"{1.7e9 + step:.6f},{step},{TIMES[step, rank] * scale}\r\n" for step in range(5))
    return "Wall time,Step,Value\r\n" + "".join(rows)


def fill(folder, files):
    for rank in range(SIZE):
        for name, content in files.items():
            path = folder / name.format(rank)
            path.parent.mkdir(exist_ok=True)
            data = content(rank).encode()
            path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return folder


@pytest.mark.parametrize(
    "files",
    [
        {"rank{}.csv": own, "summary.csv": str, "._rank{}.csv": str, "rank{}.json": str},
        {"rank{}.csv.gz": own},
        {"times_2024_gpu{}.csv": own},
        {"{}.csv": own},
        {"rank_{}/metrics.csv": own},
        {
            "trace.csv.gz": lambda _: "".join(
                f"{step},{rank},{time}\n" for (step, rank), time in TIMES.items()
            )
        },
        {"rank{}.csv": download},
        {"run-exp3_rank{}-tag-perf_step_time.csv": download},
        {"run-.-tag-compute_seconds_rank_{}.csv": download},
        {
            "run-rank{}-tag-step_time_ms.csv": lambda rank: download(rank, 1e3),
            "run-rank{}-tag-train_loss.csv": lambda rank: download(rank, 7),
        },
    ],
    ids=lambda files: next(iter(files)),
)
def test_every_folder_gives_the_same_times(tmp_path, caplog, files):
    assert read_trace(fill(tmp_path, files)) == pytest.approx(TIMES)
    assert not caplog.messages


def test_downloads_that_name_no_rank_are_numbered_in_order(tmp_path, caplog):
    assert read_trace(fill(tmp_path, {"Dec24_host{}a.csv": download})) == TIMES
    assert "Dec24_host0a.csv as rank 0" in caplog.text


def test_a_later_run_in_the_same_log_dir_is_pointed_out(tmp_path, caplog):
    for name, seconds in [("trace.csv", 1), ("trace-1.csv", 2)]:
        (tmp_path / name).write_text(f"step,rank,seconds,data_wait\n0,0,{seconds},0\n")
    assert read_trace(tmp_path / "trace-1.csv") == {(0, 0): 2} and not caplog.messages
    assert read_trace(tmp_path) == {(0, 0): 1} and "For a later run" in caplog.text


def test_a_column_that_overrules_the_files_names_is_named(tmp_path):
    fill(tmp_path, {"rank{}.csv": lambda rank: f"step,local_rank,seconds\n0,{rank % 4},{1 + rank}\n"})
    with pytest.raises(ValueError, match="going by column 'local_rank'"):
        read_trace(tmp_path)


def test_a_tag_is_chosen_like_a_column(tmp_path):
    fill(tmp_path, {"run-rank{}-tag-loss.csv": lambda rank: download(rank, 7)})
    with pytest.raises(ValueError, match=r"TensorBoard.*no column is named as a step's time"):
        read_trace(tmp_path)
    fill(tmp_path, {"run-rank{}-tag-work.csv": download})
    assert read_trace(tmp_path, time_column="work") == TIMES


def test_a_chart_of_weights_and_biases_has_a_run_for_each_rank(tmp_path):
    columns = [(rank, bound) for rank in range(SIZE) for bound in ("", "__MIN", "__MAX")]
    rows = [["Step", *(f"exp7-rank{rank} - step_time{bound}" for rank, bound in columns)]]
    rows += [[step, *(9 if bound else TIMES[step, rank] for rank, bound in columns)] for step in range(5)]
    (tmp_path / "export.csv").write_text("\n".join(",".join(f'"{c}"' for c in row) for row in rows))
    assert read_trace(tmp_path) == TIMES


def test_a_folder_without_a_trace_is_told_what_it_holds(tmp_path):
    with pytest.raises(ValueError, match="holds no files"):
        read_trace(tmp_path)
    fill(tmp_path, {"rank{}/events.out.tfevents.1": lambda _: "\0" * 23 + "brain.Event:2"})
    with pytest.raises(ValueError, match=r"event file of TensorBoard.* as CSV"):
        read_trace(tmp_path)
