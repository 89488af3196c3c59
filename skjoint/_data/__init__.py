"""The user's data: frames, columns, visits and outcomes, read and checked."""
