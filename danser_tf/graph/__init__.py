"""The two networks and the histories as sparse lists, and the sampling of neighbours."""
