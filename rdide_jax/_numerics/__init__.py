"""Random numbers, ranking, and small pieces of linear algebra."""
