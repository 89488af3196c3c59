"""The factors of a subject's likelihood, each a value built for one block and one parameter."""
