"""The manual as a site, which ``sphinx-build -W docs site`` builds."""

import inspect
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

import jaxdtr

project, release = "jaxdtr", jaxdtr.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title = "furo", f"jaxdtr {release}"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = html_copy_source = False
smartquotes = False  # It would turn a flag's two hyphens into a dash.
html_math_renderer = "mathml"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # The tests run the notebooks, and the site shows their stored output.

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types in words.
autodoc_member_order = "bysource"
autodoc_default_options = {"exclude-members": "tree_flatten, tree_unflatten"}
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def _mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in formula:
        logging.getLogger(__name__).warning("A formula has an unknown command.", location=node)
    translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _public_names() -> Iterator[tuple[str, Any]]:
    """Everything that the package exports, with its classes' methods and properties."""
    modules = [m for name in jaxdtr.__all__ if inspect.ismodule(m := getattr(jaxdtr, name))]
    hidden = autodoc_default_options["exclude-members"].split(", ")
    for module in (jaxdtr, *modules):
        for name in module.__all__:
            yield (path := f"{module.__name__}.{name}"), (thing := getattr(module, name))
            for key, member in vars(thing).items() if inspect.isclass(thing) else ():
                is_field = key in inspect.get_annotations(thing)
                if hasattr(member, "__get__") and not (key[0] == "_" or is_field or key in hidden):
                    yield f"{path}.{key}", getattr(thing, key)


def _check_reference(app: Sphinx, environment: Any) -> None:
    listed = environment.get_domain("py").objects
    for name, thing in _public_names():
        if name not in listed or not thing.__doc__:
            logging.getLogger(__name__).warning(f"The public name {name} is not documented.")


def _skips_field(app: Sphinx, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """A named tuple's fields are described in its own docstring."""
    return str(member.__doc__).startswith("Alias for field") or None


def _borrow_notebooks(app: Sphinx) -> None:
    """Sphinx reads pages only under docs, so the notebooks are copied there for the build."""
    _return_notebooks(app)
    shutil.copytree(Path(app.srcdir).parent / "notebooks", Path(app.srcdir, "notebooks"))


def _return_notebooks(app: Sphinx, *_: Any) -> None:
    shutil.rmtree(Path(app.srcdir, "notebooks"), ignore_errors=True)


def _relink(app: Sphinx, page: str, source: list[str]) -> None:
    """Links are written for the repository, in which docs and notebooks stand side by side."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")


def setup(app: Sphinx) -> None:
    """Show the notebooks, draw formulas, and warn of a public name that the reference lacks."""
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("builder-inited", _borrow_notebooks)
    app.connect("source-read", _relink)
    app.connect("build-finished", _return_notebooks)
    app.connect("autodoc-skip-member", _skips_field)
    app.connect("env-check-consistency", _check_reference)
