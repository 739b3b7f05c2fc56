"""The algorithms, behind one interface. The paper's is `rdide/differential.py`."""
