"""The run folder: its format, atomic files and locks."""
