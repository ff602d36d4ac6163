"""Parse XML in whatever encoding it was saved."""

from pathlib import Path
from xml.etree import ElementTree

from ....physics import read_text


def read_xml(path: Path) -> ElementTree.Element:
    """Return the root. Its tags are in lower case, and without a namespace."""
    try:
        root = ElementTree.fromstring(read_text(path).strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not valid XML: {error}") from None
    for node in root.iter():
        node.tag = node.tag.rpartition("}")[2].lower()
    return root
