"""A controller that is busy, remote or strict, played by scripts in place of SLURM's commands."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from epibatch.engine.common import hardware
from epibatch.slurm import client

# Each call takes its command's next answer from answers.json, and the last one for ever.
MOCK = f"""#!{sys.executable} -S
import json, os, sys
name, answers = os.path.basename(sys.argv[0]), json.load(open("answers.json"))
own = answers.get(name, [""])
answer = own.pop(0) if len(own) > 1 else own[0]
json.dump(answers, open("answers.json", "w"))
with open("calls", "a") as calls:
    print(json.dumps([name, sys.argv[1:], sorted(os.environ)]), file=calls)
sent = [word[10:] for line in open("calls") for word in json.loads(line)[1] if "--comment=" in word]
if answer.startswith("!"):
    sys.exit(answer[1:])
print(answer.replace("COMMENT", "".join(sent[:1])))
"""
TIMED_OUT = "!error: Socket timed out on send/recv operation"
SUBMIT = ("submit", "s.toml", "-o", "out.zarr", "--tasks")


@pytest.fixture
def controller(write, monkeypatch, tmp_path):
    for name in ("sbatch", "squeue", "scontrol", "sacct"):
        write(f"bin/{name}", MOCK).chmod(0o755)
    write("s.toml", 'model = "sir"\ndays = 3\nsweep.values.beta = { from = 0, to = 1, count = 9 }')
    monkeypatch.setenv("PATH", f"{tmp_path}/bin")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    return lambda **answers: write("answers.json", json.dumps({"sbatch": ["7"]} | answers))


def calls(name):
    found = map(json.loads, Path("calls").read_text().splitlines())
    return [(words, environment) for own, words, environment in found if own == name]


def test_max_array_tasks_splits_an_array(controller, cli):
    controller(scontrol=["MaxArraySize = 1001\nSchedulerParameters = defer,max_array_tasks=4"])
    assert cli(*SUBMIT, 9).code == 0
    arrays = [word for words, _ in calls("sbatch") for word in words if "--array" in word]
    assert arrays == ["--array=0-3", "--array=0-3", "--array=0"]


def test_a_timed_out_sbatch_that_was_obeyed_is_not_repeated(controller, cli):
    controller(sbatch=[TIMED_OUT], squeue=["", "41 0 PENDING COMMENT"])
    assert "as job 41" in cli(*SUBMIT, 1).out
    assert "Sent 0 tasks" in cli(*SUBMIT, 1).out
    assert len(calls("sbatch")) == 1


def test_a_timed_out_sbatch_that_was_lost_is_repeated(controller, cli):
    controller(sbatch=[TIMED_OUT, "42"], scontrol=[TIMED_OUT, "MaxArraySize = 9"])
    assert "as job 42" in cli(*SUBMIT, 1).out


def test_a_job_that_turns_up_after_submit_gave_up_is_not_sent_again(controller, cli):
    controller(sbatch=[TIMED_OUT], squeue=[TIMED_OUT])
    assert cli(*SUBMIT, 1).code == 1
    controller(squeue=["41 0 RUNNING COMMENT"])
    assert "Sent 0 tasks. 1 were in the queue" in cli(*SUBMIT, 1).out


def test_a_refusal_is_not_retried(controller, cli):
    controller(sbatch=["!error: invalid partition specified"])
    assert "invalid partition" in cli(*SUBMIT, 1).err
    assert len(calls("sbatch")) == 1


def test_a_busy_controller_never_ends_the_wait(controller, cli):
    busy = [TIMED_OUT] * (2 + len(client.PAUSES))
    controller(squeue=["7 0 RUNNING x", *busy, "7 0 RUNNING x", "7 0 TIMEOUT x"])
    outcome = cli(*SUBMIT, 1, "--wait")
    assert "Still waiting" in outcome.err
    assert "it reached its time limit" in outcome.out


def test_a_job_is_asked_for_on_the_cluster_that_took_it(controller, cli):
    controller(sbatch=["7;far"], squeue=["CLUSTER: far\n7 0 RUNNING x"])
    cli(*SUBMIT, 1)
    assert "1 running" in cli("status", "out.zarr").out
    assert "--clusters=far" in calls("squeue")[-1][0]


def test_a_sites_defaults_hold_where_the_scenario_is_silent(controller, cli, monkeypatch):
    controller()
    for name in ("ACCOUNT", "PARTITION", "WAIT"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    cli(*SUBMIT, 1, "--partition", "own")
    assert [name for name in calls("sbatch")[0][1] if "SBATCH" in name] == ["SBATCH_ACCOUNT"]


@pytest.mark.parametrize(
    ("account", "log", "reason"),
    [
        ("7_0|OUT_OF_MEMORY", "", "more --memory"),
        (
            "!accounting is disabled",
            "*** JOB 7 CANCELLED AT 12:00 DUE TO TIME LIMIT ***",
            "more --time",
        ),
        ("7_0|FAILED", "module: not found\n", "it failed: module: not found"),
        ("", None, "without a log"),
    ],
)
def test_status_says_why_a_task_ended_and_where_its_log_is(
    controller, cli, write, account, log, reason
):
    controller(sacct=[account])
    cli(*SUBMIT, 1)
    if log is not None:
        write("out.zarr.jobs/logs/7_0.log", log)
    shown = cli("status", "out.zarr").out
    assert reason in shown and "out.zarr.jobs/logs/7_0.log" in shown


def test_a_job_takes_only_its_own_cores_and_memory(monkeypatch, write, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(128)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert hardware.cores() == 3
    write("groups/slurm/job_7/step_0/memory.max", "max")
    write("groups/slurm/job_7/memory.max", "4000")
    write("groups/slurm/job_8/memory.max", "5")
    write("groups/memory/old/memory.limit_in_bytes", "9000")
    listing = write("cgroup", "4:memory:/old\n3:cpu:/slurm/job_8\n0::/slurm/job_7/step_0")
    assert hardware.cgroup_limits(listing, tmp_path / "groups") == [9000, 4000]


def test_tasks_that_were_cancelled_before_they_began_are_named_so(controller, cli):
    controller(sacct=["7_0|CANCELLED by 1000\n7_1|CANCELLED by 1000"])
    cli(*SUBMIT, 2)
    assert cli("status", "out.zarr").out.count("it was cancelled") == 2
    assert "--array" in calls("sacct")[0][0]


@pytest.mark.parametrize("reason", ["JobHeldUser", "launch failed requeued held"])
def test_held_tasks_are_not_waited_for(controller, cli, reason):
    controller(squeue=[f"7 0 PENDING x {reason}"])
    said = cli(*SUBMIT, 1, "--wait").out
    assert "1 held" in said and said.split()[-4:] == ["next", "scontrol", "release", "7"]
    controller(squeue=["7 0 PENDING x Priority"])
    assert cli("status", "out.zarr").out.split()[-2:] == ["next", "wait"]


def test_a_quality_of_service_goes_into_the_script(controller, cli):
    controller()
    assert "#SBATCH --qos=long\n" in cli(*SUBMIT, 1, "--dry-run", "--qos", "long").out


def test_queued_tasks_of_another_scenario_do_not_pass_for_this_ones(controller, cli):
    controller(squeue=["7 0 PENDING x Priority"])
    cli(*SUBMIT, 1)
    shutil.rmtree("out.zarr")
    assert "tasks of another scenario" in cli(*SUBMIT, 1, "--set", "gamma=0.2").err
