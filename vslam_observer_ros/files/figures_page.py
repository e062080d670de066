"""Writes one benchmark's section into the page of figures, and leaves the others as they are."""

import re
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import write_text

# A section begins with an anchor that has its name, so links to it outlast a change of its title.
_ANCHOR = re.compile(r'^<a name="(\w+)"></a>$', re.MULTILINE)


def read_page(page: Path) -> tuple[str, dict[str, str]]:
    """Returns the page's introduction and its sections by name. A missing page has no sections."""
    try:
        text = page.read_text(encoding="utf-8") if page.exists() else "# Figures"
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {page} as a page of figures: {error}") from None
    introduction, *parts = (part.strip() for part in _ANCHOR.split(text))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if 2 * len(sections) < len(parts):
        raise InputError(f"{page} has two sections of the same name; delete one of them")
    return introduction, sections


def section(description: str, tables: str, command: str, commit: str, machine: str) -> str:
    """Returns a section as Markdown. The first line of ``description`` becomes its title."""
    title, _, method = description.partition("\n")
    source = f"Measured by `{command}` at {commit}, on {machine}."
    return "\n\n".join([f"## {title.removesuffix('.')}", method.strip(), tables.strip(), source])


def write_section(page: Path, name: str, text: str) -> None:
    """Replaces the section of that name, or adds it at the end, in one atomic write."""
    introduction, sections = read_page(page)
    sections[name] = text
    parts = [f'<a name="{key}"></a>\n\n{body}' for key, body in sections.items()]
    write_text(page, "\n\n".join([introduction, *parts]) + "\n")
