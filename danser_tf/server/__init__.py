"""`danser serve`: a `Recommender` behind HTTP. `running.py` puts the parts together."""
