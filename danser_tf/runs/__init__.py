"""The run folder: its format, checkpoints, migrations and exports."""
