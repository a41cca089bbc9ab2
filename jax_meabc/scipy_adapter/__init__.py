"""The way in for programs written against `scipy.optimize`."""
