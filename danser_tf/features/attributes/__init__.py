"""What items and users are, as vectors and as links between alike items. No TensorFlow."""
