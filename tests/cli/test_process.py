"""The command as a real process."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

DANSER = [sys.executable, "-m", "danser_tf"]
PLAIN = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
PLAIN["TF_ENABLE_ONEDNN_OPTS"] = "1"  # brings oneDNN's notice to processors that would not show it
NOISE = re.compile(r"tensorflow|cuda|absl|warning|\.cc:\d+\]", re.IGNORECASE)
NOTICE = (
    "WARNING: All log messages before absl::InitializeLog() is called are written to STDERR\n"
    "I0000 00:00:1797751502.814595    5607 port.cc:153] oneDNN custom operations are on.\n"
)
TROUBLE = (
    "W0000 00:00:1797751502.814601    5607 gpu_device.cc:2342] Cannot dlopen some libraries.\n"
    "F0000 00:00:1797751502.814602    5607 cpu_feature_guard.cc:38] This machine lacks AVX.\n"
    "Invalid ELF header\n"
)

# The command, which gets SIGTERM as it puts a checkpoint in place.
TERMINATED_DANSER = """if True:
    import os, signal, sys
    from danser_tf.cli import launch
    def terminate(event, arguments):
        if event == "os.rename" and os.path.basename(arguments[1]) == "checkpoint.npz":
            signal.raise_signal(signal.SIGTERM)
    sys.addaudithook(terminate)
    launch()
"""


@pytest.fixture
def start(tmp_path):
    processes, env = [], PLAIN | {"PYTHONPATH": str(Path(__file__).parents[2])}

    def launch(*command, stdout=subprocess.PIPE, **variables):
        streams = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(command, cwd=tmp_path, env=env | variables, **streams))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()


def test_help_mistakes_and_inspect_leave_tensorflow_unloaded(start):
    script = """if True:
        import sys
        from danser_tf.cli import COMMANDS
        from danser_tf.cli import main
        assert not any(main([command, "--help"]) for command in COMMANDS)
        assert all(main([command]) == 2 for command in COMMANDS)
        assert main(["train", "--dataset=demo", "--out=run", "--dim=0"]) == 2
        assert main(["predict", "--model=run", "--pairs=p", "--encoding=none"]) == 2
        assert main(["inspect", "--dataset=demo"]) == 0
        assert not {"tensorflow", "keras"} & set(sys.modules)
    """
    process = start(sys.executable, "-c", script)
    _, errors = process.communicate()
    assert process.returncode == 0, errors


@pytest.fixture
def stand_in(start, tmp_path):
    """Runs a command whose TensorFlow prints a notice and some trouble, then runs `ending`."""

    def run(ending, **variables):
        loading = f"import os, sys\nos.write(2, {(NOTICE + TROUBLE).encode()})\n{ending}"
        (tmp_path / "tensorflow.py").write_text(loading)
        (tmp_path / "keras.py").write_text("import tensorflow")
        process = start(*DANSER, "train", "--dataset=demo", "--out=run", **variables)
        return process.communicate()[1], process.returncode

    return run


@pytest.mark.parametrize(
    ("ending", "status", "last_words"),
    [
        ("os.kill(os.getpid(), 9)", -9, ""),
        ("raise OSError('No such library.')", 2, "danser: No such library.\n"),
        ("raise KeyboardInterrupt", 130, "danser: Stopped.\n"),
    ],
)
def test_tensorflows_notices_are_dropped_but_not_its_errors(stand_in, ending, status, last_words):
    errors, found = stand_in(ending)
    assert found == status and errors.endswith(TROUBLE + last_words)
    assert "oneDNN" not in errors and "absl" not in errors


@pytest.mark.parametrize(("level", "shown"), [("0", True), ("1", False)])
def test_a_users_own_log_level_stands(stand_in, level, shown):
    ending = "os._exit(int(os.environ['TF_CPP_MIN_LOG_LEVEL']))"
    errors, status = stand_in(ending, TF_CPP_MIN_LOG_LEVEL=level)
    assert (status, NOTICE in errors, TROUBLE in errors) == (int(level), shown, True)


def test_optional_packages_are_hidden_only_while_tensorflow_loads(start, tmp_path):
    (tmp_path / "jax.py").write_text("print('jax')")
    (tmp_path / "tensorflow.py").write_text("try: import jax\nexcept ImportError: print('no jax')")
    script = """if True:
        from danser_tf.cli import startup
        startup.skip_optional_imports()
        import tensorflow, jax
    """
    assert start(sys.executable, "-c", script).communicate() == ("no jax\njax\n", "")


def test_a_closed_pipe_is_quiet(start):
    reader, writer = os.pipe()
    os.close(reader)
    process = start(*DANSER, "inspect", "--dataset=demo", stdout=writer)
    os.close(writer)
    assert process.communicate()[1] == ""
    assert process.returncode == 141


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_exits_130_and_sigterm_143(start, tmp_path, number):
    os.mkfifo(tmp_path / "ratings")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    process = start(*DANSER, "inspect", "--ratings=ratings")
    signal.signal(signal.SIGINT, before)
    with open(tmp_path / "ratings", "w"):  # opens once the command is reading
        process.send_signal(number)
    assert process.communicate() == ("", "danser: Stopped.\n")
    assert process.returncode == 128 + number


@pytest.mark.slow
def test_train_is_quiet_survives_sigterm_and_exports(start, tiny, tmp_path):
    for name, table in zip(("ratings.csv", "friends.csv"), tiny(), strict=True):
        table.to_csv(tmp_path / name, index=False)
    train = "train", "--ratings=ratings.csv", "--social=friends.csv", "--out=run"
    train += "--noxla", "--epochs=2", "--batch_size=256"
    process = start(sys.executable, "-c", TERMINATED_DANSER, *train)
    printed, errors = process.communicate()
    assert (process.returncode, printed) == (143, ""), errors
    assert "--resume" in errors.splitlines()[-1] and "Traceback" not in errors
    assert "Epoch 1/2" in errors and "Epoch 2/2" not in errors
    assert not NOISE.search(errors), errors

    process = start(*DANSER, *train, "--resume")
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    rmse = json.loads((tmp_path / "run/metrics.json").read_text())["test"]["rmse"]
    assert "Resuming after epoch 1." in errors
    assert f"{rmse:.4f}" in printed and "Epoch 2/2" in errors and "Epoch" not in printed
    assert not NOISE.search(errors), errors
    assert (tmp_path / "run/saved_model/saved_model.pb").exists()
