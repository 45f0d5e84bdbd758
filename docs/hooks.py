"""MkDocs runs this on each page of the site."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    """Turn a link to a file outside docs/, which the site does not hold, into that file's path."""

    def as_path(link: re.Match[str]) -> str:
        text, path = link[1], f"`{link[2]}`"
        return path if text.strip("`") in path else f"{text} ({path})"

    return re.sub(r"\[([^][]*)\]\(\.\./([^)#]*)[^)]*\)", as_path, markdown)
