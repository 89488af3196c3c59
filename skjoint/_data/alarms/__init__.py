"""Warnings about data that can be used as they are, but that often come from a mistake."""
