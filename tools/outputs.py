"""Runs the Python blocks of some pages, and writes what each prints in the text block below it."""

import contextlib
import io
import pathlib
import re
import sys

BLOCK = re.compile(r"(```python\n(.*?)```)(\n\n```text\n.*?```)?", re.DOTALL)


def with_outputs(page):
    """The text of a Markdown file, with its outputs as they are now."""
    names = {"__name__": __name__}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec", dont_inherit=True), names)
        return block[1] + (f"\n\n```text\n{printed.getvalue()}```" if block[3] else "")

    return BLOCK.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in (pathlib.Path(name).absolute() for name in sys.argv[1:]):
        with contextlib.chdir(page.parent):  # where its figures belong
            page.write_text(with_outputs(page), "utf-8")
