"""The service under crashes, load, bad input and strangers."""
