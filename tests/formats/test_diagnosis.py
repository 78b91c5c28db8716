"""A file that is no trace is told what it seems to be and what it lacks."""

import gzip
import io
import json
import lzma
import pickle
import zipfile

import pytest
from traces import read_trace


def log(line, header=""):
    return header + "".join(line.format(n=n, rank=n % 2) + "\n" for n in range(10, 40))


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, "")
    return file.getvalue()


MEGATRON = (
    " [2024-05-01 10:00:{n}] iteration  {n}/ 5000 | elapsed time per iteration (ms): 15{n}.3 | lm loss: 1.2 |"
)
FILES = {
    "Megatron": (log(MEGATRON, "  train_iters ........ 5000\n" * 600), "Megatron.* each rank's own time"),
    "Trainer": (
        log("{{'loss': 2.{n}, 'learning_rate': 5e-05, 'epoch': 0.{n}}}"),
        "Trainer, which has no time",
    ),
    "trainer_state.json": (json.dumps({"epoch": 1, "log_history": [{"step": 1}]}, indent=2), "Trainer"),
    "nvidia-smi": (log("{rank}, A100, {n} %", "index, name, utilization.gpu [%]\n"), "nvidia-smi.* no time"),
    "nvidia-smi dmon": (log("  {rank}  2{n}  60  99", "# gpu  pwr gtemp sm\n# Idx  W  C  %\n"), "nvidia-smi"),
    "nanoGPT": (log("iter {n}: loss 4.1, time 5{n}.22ms, mfu 30.1%"), "a log .* lacks a rank[.]"),
    "torchvision": (log("Epoch: [0]  [ {n}/5005]  eta: 0:40:11  time: 0.4{n}"), "a log .* lacks a rank[.]"),
    "DeepSpeed": (
        log("[2024-05-01 10:00:{n},000] [Rank 0] step={n}, lr=[0.1]"),
        "log .* lacks a step's time[.]",
    ),
    "every rank logs": (log("[rank{rank}]: step {n} time 0.5"), "log with steps and times.* Copy them"),
    "keys and values": (log("step={n} rank={rank} time=0.5"), "log with steps and times"),
    "a line like a header": (log("iter {n} loss 2.5 lr 0.1", "rank zero resumes at step ten\n"), "a log"),
    "W&B, one run": (log('"{n}","0.5"', '"Step","fine-sun-3 - step_time"\n'), "none stands for a rank[.]"),
    "W&B history": (log('{{"loss": 1.5, "_step": {n}, "step_time": 0.5}}'), "none stands for a rank[.]"),
    "Lightning": (log("0,{n},0.3,", "epoch,step,train_loss,val_loss\n"), "for a rank or a step's time[.]"),
    "epochs": (log("{n},{rank},50.5", "epoch,rank,time\n"), "none stands for a step[.]"),
    "TensorBoard": (log("17000000{n}.5,{n},0.5", "Wall time,Step,Value\n"), "TensorBoard.* no rank"),
    "TensorBoard's JSON": (json.dumps([[1700000000.5, 1, 0.5]] * 3), "TensorBoard in JSON"),
    "Horovod": (json.dumps([{"name": "ALLREDUCE", "ph": "X", "ts": 1, "dur": 5}]), "Chrome's format"),
    "key_averages": (
        log("aten::mm  1.2%  12.1ms  {n}", "Name  Self CPU %  Self CPU  # of Calls\n"),
        "summary",
    ),
    "settings": (json.dumps({"lr": 0.1, "layers": [1, 2]}, indent=1), "JSON, but holds no rows"),
    "numbers": (log("0.5{n}"), "numbers with no header"),
    "Git LFS": ("version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12\n", "git lfs pull"),
    "a web page": ("\n<!DOCTYPE html>\n<html>\n", "web page"),
    "a workbook": (zipped("[Content_Types].xml"), "spreadsheet"),
    "torch.save": (zipped("times/data.pkl"), "checkpoint"),
    "a pickle": (pickle.dumps([0.5]), "pickle"),
    "an archive": (zipped("rank0.csv"), "archive. Unpack"),
    "xz": (lzma.compress(b"step,rank,seconds"), "not with gzip"),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("kind", FILES)
def test_a_file_is_told_what_it_is(tmp_path, kind, pack):
    content, message = FILES[kind]
    (tmp_path / "file").write_bytes(pack(content if isinstance(content, bytes) else content.encode()))
    with pytest.raises(ValueError, match=f"file: it .*{message}"):
        read_trace(tmp_path / "file")


@pytest.mark.parametrize("header", ["step,rank,seconds,host,job,state", "# step,rank,seconds,host,job,state"])
def test_a_bad_row_in_a_trace_is_not_blamed_on_its_title(tmp_path, header):
    content = log("{n},{rank},0.5,a,b,ok", f"elapsed time per iteration\n{header}\n") + "40,0,fast,a,b,ok\n"
    (tmp_path / "file").write_text(content)
    with pytest.raises(ValueError, match=r"line 33 .* 'fast' for the time"):
        read_trace(tmp_path / "file")
