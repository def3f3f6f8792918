"""Inference on node indices: candidates, batches for the model, and rules."""
