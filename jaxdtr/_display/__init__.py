"""Text, HTML and plots. This layer is handed frames, and knows no statistics."""

from jaxdtr._display import plots
from jaxdtr._display.document import Caution, Document, Picture, Printable, Section, table_text

__all__ = ["Caution", "Document", "Picture", "Printable", "Section", "plots", "table_text"]
