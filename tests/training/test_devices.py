"""What a GPU would get, as far as a second CPU device and the kernel registry can tell."""

import collections

import pytest
import tensorflow as tf
from tensorflow.python.eager import context
from tensorflow.python.framework import kernels

from danser_tf import config
from danser_tf.training import devices, plan, strategies
from experiments import gpu_check
from tests import tiny_job
from tests.worlds import World

DEVICE = "/device:CPU:1"
STRUCTURE = {"If", "StatelessIf", "PartitionedCall", "StatefulPartitionedCall"}  # inlined


@pytest.fixture
def one_gpu(monkeypatch):
    monkeypatch.setattr(devices, "gpus", lambda: [DEVICE])
    monkeypatch.setattr(strategies, "create", strategies.create.__wrapped__)
    return strategies.create("default")


@pytest.mark.slow
def test_sampling_inside_the_compiled_step_trains_the_same_model(
    reference, one_gpu, tmp_path, monkeypatch, capsys
):
    """With no `out`, it also writes nothing."""
    monkeypatch.chdir(tmp_path)
    model = tiny_job.fit(xla=True, progress=True)
    assert model.metrics["test"] == pytest.approx(reference[1].metrics["test"], abs=2e-3)
    assert "Training on CPU:1" in capsys.readouterr().err and not list(tmp_path.iterdir())
    assert {weight.value.device[-5:] for weight in model.model.weights} == {"CPU:0"}


@pytest.mark.parametrize(
    ("preset", "task", "rows", "gpus", "xla"),
    [
        ("tuned", "rating", 100_000, [], False),
        ("tuned", "rating", 500_000, [], True),
        ("tuned", "click", 4_000_000, [], False),
        ("tuned", "click", 30_000, ["GPU:0"], True),
        ("tuned", "rating", 3_000, ["GPU:0"], False),
        ("paper", "rating", 30_000, [], False),
        ("paper", "click", 90_000, [], True),
    ],
)
def test_the_step_is_compiled_where_that_pays(monkeypatch, preset, task, rows, gpus, xla):
    monkeypatch.setattr(devices, "visible_gpus", lambda: gpus)
    assert config.preset(preset, task, **plan._usual_compiling(preset, rows)).xla is xla


def compiled(world, strategy):
    pipeline = world.pipeline()
    with strategy.scope():
        model = type(world.model).from_config(world.model.get_config())
        model.compile(10, sampler=pipeline.sampler())
    return model, pipeline


@pytest.mark.slow
def test_the_pipeline_delivers_to_the_device_and_the_step_samples_there(tiny, one_gpu):
    world = World(*tiny(), "paper", neighbors=2, history=2)
    advance = strategies._stepper(*compiled(world, one_gpu), 0, sampled=False)
    context.enable_run_metadata()
    advance()
    graphs = context.export_run_metadata().function_graphs
    context.disable_run_metadata()
    placed = collections.defaultdict(set)
    for part in (part for graph in graphs for part in graph.partition_graphs):
        for node in part.node:
            placed[node.op].add(node.device[-5:])
    for operation in ("IteratorGetNext", "GatherV2", "Cumsum", "MatMul", "AssignVariableOp"):
        assert placed[operation] == {"CPU:1"}, operation


def has_gpu_kernel(operation):
    def allows(rule):
        value = operation.node_def.attr[rule.name]
        return set(value.list.type or [value.type]) <= set(rule.allowed_values.list.type)

    return any(
        kernel.device_type in ("GPU", "DEFAULT") and all(map(allows, kernel.constraint))
        for kernel in kernels.get_registered_kernels_for_op(operation.type).kernel
    )


def operations(graph):
    yield from graph.get_operations()
    for function in graph._functions.values():
        yield from function.graph.get_operations()


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this build has no GPU kernels")
@pytest.mark.parametrize(
    ("preset", "task"), [("paper", "rating"), ("tuned", "rating"), ("tuned", "click")]
)
@pytest.mark.slow
def test_the_step_has_gpu_kernels_and_reads_no_int32_table(tiny, preset, task, monkeypatch):
    if preset == "paper":  # the update of large tables
        monkeypatch.setattr("danser_tf.layers.row_optimizer.SWEEP", 1)
    ids = {"min_rows": 0} if task == "rating" else {}
    world = World(*tiny(task), preset, task, views=1, batch_size=8, neighbors=2, dropout=0.1, **ids)
    model, pipeline = compiled(world, tf.distribute.get_strategy())
    spec = pipeline.dataset(sampled=False).element_spec
    step = tf.function(model.train_step, autograph=False).get_concrete_function(spec)
    found = [operation for operation in operations(step.graph) if operation.type not in STRUCTURE]
    missing = {
        (operation.type, *(tensor.dtype.name for tensor in operation.inputs))
        for operation in found
        if not has_gpu_kernel(operation)
    }
    assert len(found) > 1000 and not missing
    assert {variable.dtype for variable in step.variables} == {tf.float32, tf.int64}
    assert {tensor.dtype for tensor in step.captured_inputs} == {tf.resource}


@pytest.mark.parametrize(
    ("card", "visible", "words"),
    [(False, "0", ""), (True, "", "CUDA_VISIBLE_DEVICES hides it"), (True, "0", "`gpu` extra")],
)
def test_a_run_says_why_it_leaves_a_gpu_unused(monkeypatch, tmp_path, card, visible, words):
    monkeypatch.setattr(devices, "DRIVER_FILES", [tmp_path if card else tmp_path / "absent"])
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda _: [])
    monkeypatch.setattr(tf.test, "is_built_with_cuda", lambda: True)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    line = devices.report(tf.distribute.get_strategy())
    assert line.startswith("Training on the CPU.") and words in line and ("GPU" in line) == card


def test_the_gpu_check_says_that_there_is_none(monkeypatch, capsys):
    monkeypatch.setattr(devices, "DRIVER_FILES", [])
    assert gpu_check.main() == 0 and "has no NVIDIA GPU" in capsys.readouterr().out
