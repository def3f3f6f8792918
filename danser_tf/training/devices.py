"""Saying what a run trains on, and why that is not the machine's GPU."""

import os
from pathlib import Path

import tensorflow as tf

# Each exists where an NVIDIA driver has found a card: on Linux, in a container and under WSL.
DRIVER_FILES = ("/proc/driver/nvidia/gpus", "/dev/nvidiactl", "/usr/lib/wsl/lib/nvidia-smi")


def visible_gpus() -> list[tf.config.PhysicalDevice]:
    """Return the cards that TensorFlow may use. It can still be configured afterwards."""
    return tf.config.get_visible_devices("GPU")


def gpus() -> list[str]:
    """Return the cards' names for a strategy. This fixes TensorFlow's configuration for good."""
    return [device.name for device in tf.config.list_logical_devices("GPU")]


def report(strategy: tf.distribute.Strategy) -> str:
    """Return the line that says at the start of a run what it trains on."""
    own = strategy.extended.worker_devices if strategy is not tf.distribute.get_strategy() else ()
    specs = [tf.DeviceSpec.from_string(device) for device in own]
    names = [f"{spec.device_type}:{spec.device_index}" for spec in specs]
    line = f"Training on {', '.join(names) or 'the CPU'}"
    if strategy.num_replicas_in_sync > max(len(names), 1):
        line += f", of {strategy.num_replicas_in_sync} replicas in all"
    if not gpus():
        return f"{line}. {why_no_gpu()}".strip()
    if tf.config.experimental.tensor_float_32_execution_enabled():
        line += ", with TF32 products if the card has them"
    spare = " --strategy=mirrored uses all GPUs." if len(gpus()) > len(names) else ""
    return f"{line}.{spare}"


def why_no_gpu() -> str:
    """Empty if the machine has no NVIDIA card."""
    if not any(Path(name).exists() for name in DRIVER_FILES):
        return ""
    if tf.config.list_physical_devices("GPU"):
        cause = "this program has hidden it with tf.config.set_visible_devices"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        cause = "CUDA_VISIBLE_DEVICES hides it"
    elif not tf.test.is_built_with_cuda():
        cause = "this TensorFlow was built without CUDA"
    else:
        cause = (
            "TensorFlow cannot load CUDA's libraries or the driver. Install danser-tf with its "
            "`gpu` extra; TF_CPP_MIN_LOG_LEVEL=0 shows TensorFlow's own account"
        )
    return f"The GPU is not used: {cause}."
