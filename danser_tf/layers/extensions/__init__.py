"""What the `tuned` preset adds to the paper's layers, and parts for models of one's own."""
