"""Operators for whole numbers and choices. Where a problem has none, they change nothing.

So a search calls them whatever its variables are, and never looks at their kinds itself.
"""
