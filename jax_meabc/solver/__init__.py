"""Running an algorithm on a problem. Nothing here knows an algorithm's insides."""
