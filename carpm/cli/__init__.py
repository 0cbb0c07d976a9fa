"""The carpm command: a thin shell over the library."""
