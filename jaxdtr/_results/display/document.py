"""One description of a result, shown as text or in a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxdtr._results.display import markup
from jaxdtr._results.display.items import Section
from jaxdtr._results.display.text import WIDTH, section_text


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]

    def text(self) -> str:
        lines = [self.title, "=" * min(len(self.title), WIDTH)] if self.title else []
        for section in self.sections:
            if section.items:
                lines += ["", section.heading] if section.heading else []
                lines += section_text(section)
        return "\n".join(lines)

    def html(self) -> str:
        return markup.fragment(self.title, self.sections)

    def page(self, detail: "Document") -> str:
        """A whole file, in which this document is the first printed page."""
        return markup.page(self.title, self.sections, detail.title, detail.sections)


class Printable:
    """A result that shows its document when printed, and in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()
