"""Plain text from the HTML that shops keep in titles and descriptions."""

import html
import re
from html.parser import HTMLParser

# An end tag, a tag with an attribute, or one that needs no end. "Cable <2m>" has none of these.
_MARKUP = re.compile(
    r"(?i)</[a-z][a-z0-9]*>|<[a-z][a-z0-9]*\s+[\w-]+=|<(br|hr|p|li|div)\s*/?>|<!--"
)
_ENTITY = re.compile(r"&(#\d{1,7}|#[xX][0-9a-fA-F]{1,6}|\w{2,8});")
_CDATA = re.compile(r"(?s)\s*<!\[CDATA\[(.*)\]\]>\s*")
_INLINE = ("a", "b", "em", "font", "i", "mark", "small", "span", "strong", "sub", "sup", "u")
_UNSEEN = ("script", "style")


def plain_text(cell: str) -> str:
    """Return the text that a browser would show. A cell without HTML comes back as it is."""
    if "<" not in cell and "&" not in cell:
        return cell
    if wrapped := _CDATA.fullmatch(cell):
        cell = wrapped[1]
    if not _MARKUP.search(cell):
        return _ENTITY.sub(lambda entity: html.unescape(entity[0]), cell)
    parser = _TextParser()
    parser.feed(cell.replace("<![", "<!"))  # the parser raises on a marked section that is broken
    parser.close()
    return "".join(parser.pieces)


class _TextParser(HTMLParser):
    """Collects the text between the tags, with a space wherever a block starts or ends."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self.hidden = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.handle_endtag(tag)
        self.hidden = tag in _UNSEEN

    def handle_endtag(self, tag: str) -> None:
        self.hidden = False
        if tag not in _INLINE:
            self.pieces.append(" ")

    def handle_data(self, data: str) -> None:
        if not self.hidden:
            self.pieces.append(data)
