"""One training run: its plan, pipeline, callbacks and strategies."""
