"""The SavedModel: its signatures, its reading of raw ids and times, and its folder."""
