"""Checks of data and of fits: arrays in, tables out."""
