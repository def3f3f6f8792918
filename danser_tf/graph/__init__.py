"""A corpus as tensors: the two networks, histories, evidence, opinions and sampling."""
