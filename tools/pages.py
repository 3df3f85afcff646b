"""Writes measured figures into the docs."""

import re


def publish(page, name, text):
    """Replaces what lies between the comments `name` and `end` in a Markdown file."""
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    page.write_text(
        re.sub(pattern, lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text(), flags=re.DOTALL)
    )
