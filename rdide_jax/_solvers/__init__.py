"""The algorithms, each by itself. None knows how it is composed or driven."""
