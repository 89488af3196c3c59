"""Printing results as the docs show them."""


def print_row(cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header, rows=()):
    for cells in (header, ["---"] * len(header), *rows):
        print_row(cells)
