"""Frames with their times and colours."""
