import pytest


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    """Save text, or rows of cells under a header, and return the path."""
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def write(header, rows=(), footer="", encoding="utf-8"):
        body = "".join(" ".join(f"{cell:.10g}" for cell in row) + "\n" for row in rows)
        path.write_bytes((header + "\n" * bool(header) + body + footer).encode(encoding))
        return path

    return write
