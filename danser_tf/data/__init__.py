"""The corpus, its splits and scale, and the named and synthetic data sets. No TensorFlow."""
