"""Families of precision matrices, behind one small interface."""
