"""Bytes to clean tables, and tables back to CSV. No TensorFlow."""
