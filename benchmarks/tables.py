"""Markdown tables, printed a row at a time since a row can take minutes."""


def header(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def with_error(mean_and_error, digits=1, scale=1):
    mean, error = mean_and_error
    return f"{scale * mean:.{digits}f} ± {scale * error:.{digits}f}"
