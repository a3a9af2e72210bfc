"""MkDocs hooks: run the notebooks into pages, list the pages, and typeset the mathematics.

`RATDENS_NOTEBOOKS` sets how the notebooks run: `full` (the default), `quick`, or `skip` for pages
without their outputs. Formulas become MathML, so the manual needs no script from the network.
"""

import base64
import fnmatch
import html
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File
from nbclient import NotebookClient
from traitlets.config import Config

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
_WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*)\n  .*", re.MULTILINE)
_log = get_plugin_logger("manual")


def executed(path: Path, *, quick: bool) -> Any:
    """A notebook with its outputs, from a new kernel in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if quick and "parameters" in cell.metadata.get("tags", ()):
            cell.source = cell.source.replace("QUICK = False", "QUICK = True")
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with tempfile.TemporaryDirectory() as folder:
        settings = Config()
        if os.name == "posix":  # sockets in a private folder, and so no open port
            settings.KernelManager.update(transport="ipc", ip=os.path.join(folder, "kernel"))
        client = NotebookClient(
            notebook, config=settings, timeout=1800, resources={"metadata": {"path": folder}}
        )
        return client.execute(env=environment)


def _text_block(text: str) -> str:
    text = _WARNING.sub(r"\1", text)
    return f'<pre class="output">{html.escape(text.rstrip())}</pre>'


def as_page(notebook: Any, name: str) -> tuple[str, dict[str, bytes]]:
    """A notebook as Markdown, and its pictures by their relative paths."""
    parts, pictures = [], {}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            data = output.get("data", {})
            if "image/png" in data:
                path = f"{name}-{len(pictures) + 1}.png"
                pictures[path] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({path})")
            elif "text/latex" in data:
                formula = data["text/latex"].strip("$").removeprefix(r"\displaystyle")
                parts.append(f"$$\n{formula}\n$$")
            elif table := re.search("<table.*?>(.*)</table>", data.get("text/html", ""), re.DOTALL):
                parts.append(f"<table>{table[1]}</table>")
            else:
                parts.append(_text_block(data.get("text/plain") or output.text))
    parts.insert(1, f"[Download this notebook]({name}.ipynb)")
    return "\n\n".join(parts), pictures


def on_files(files: Any, config: Any) -> Any:
    """Add each notebook, its page and its pictures."""
    if (mode := os.environ.get("RATDENS_NOTEBOOKS", "full")) not in ("full", "quick", "skip"):
        raise PluginError(f"RATDENS_NOTEBOOKS must be full, quick or skip; got {mode!r}")
    for path in NOTEBOOKS:
        if mode == "skip":
            notebook = nbformat.read(path, as_version=4)
        else:
            _log.info(f"Running {path.name}")
            notebook = executed(path, quick=mode == "quick")
        page, pictures = as_page(notebook, path.stem)
        contents = {f"{path.stem}.md": page, path.name: path.read_bytes(), **pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_config(config: Any) -> None:
    """Expand each pattern in the navigation to the pages that are not named before it."""
    folder, listed = Path(config.docs_dir), set()
    pages = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.md"))
    pages += [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]

    def expanded(entries: list[Any]) -> Iterator[Any]:
        for entry in entries:
            if isinstance(entry, dict):
                yield {title: list(expanded(inner)) for title, inner in entry.items()}
                continue
            names = fnmatch.filter(pages, entry) if "*" in entry else [entry]
            yield from (name for name in names if name not in listed)
            listed.update(names)

    config.nav = list(expanded(config.nav))


def on_page_content(page_html: str, **_: Any) -> str:
    """Replace each formula by MathML."""

    def typeset(found: re.Match[str]) -> str:
        # The converter knows the starred environment only.
        formula = html.unescape(found[2]).replace("{aligned}", "{align*}")
        mathml = convert(formula, display="block" if found[1] == "div" else "inline")
        return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'

    return _FORMULA.sub(typeset, page_html)
