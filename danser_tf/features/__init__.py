"""What `tuned` reads beyond the paper: evidence, opinions, tastes, order and attributes."""
