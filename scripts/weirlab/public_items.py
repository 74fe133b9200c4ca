"""Lists a crate's public Rust items from its rustdoc pages, so that two versions can be compared.

Each line is one thing that a user's code may rely on. A compatible change only adds lines. Types
have their short names, so an item may move between private modules.
"""

import html
import re
from collections.abc import Iterator
from pathlib import Path

# The compiler implements these unasked, and nobody names them.
UNNAMED_TRAITS = r"\b(Freeze|(Ref)?UnwindSafe|(Unsafe)?Unpin|StructuralPartialEq) for"


def text_of(markup: str) -> str:
    markup = re.sub(r"(?s)<summary.*?</summary>|ⓘ", "", markup).replace("<div", " <div")
    return html.unescape(re.sub(r"<[^>]*>", "", markup))


def one_line(code: str) -> str:
    """Without comments, layout, or the names of a function's parameters."""
    code = " ".join(re.sub(r"//.*", "", code).split())
    code = re.sub(r"\( ", "(", re.sub(r",? ?\)", ")", code)).replace(" ;", ";").rstrip(",;")
    if re.search(r"\bfn \w", code):
        code = re.sub(r"(\(|, )(?:\w+|\([\w, ]+\)): ", r"\1", code)
    return code


def promises_of(code: str) -> Iterator[str]:
    """A `const fn` is a `fn` too."""
    yield (line := one_line(code)).replace("const fn", "fn")
    yield line


def declared(declaration: str) -> Iterator[str]:
    is_open = "#[non_exhaustive]" in declaration or "/* private fields */" in declaration
    head, _, body = declaration.replace("#[non_exhaustive]", "").partition("{")
    yield from promises_of(head)
    if re.search(r"\btrait\b", head):
        # One more required method would break every implementation.
        yield "requires " + one_line(body.split("// Provided")[0].removesuffix("}"))
        yield from (one_line(method) for method in re.findall(r"(?s)\bfn .*?(?=;|\{)", body))
    elif body:
        members = re.findall(r"(?ms)^    (\w.*?),$(?!\n        |\n    [})])", body)
        yield from map(one_line, members)
        # One more field or variant would break a literal or a `match`.
        if not is_open:
            yield "exactly { " + one_line(body)


def on_page(page: str) -> Iterator[str]:
    page = re.split(r'<h2 id="(?:blanket-implementations|implementors)"', page)[0]
    for declaration in re.findall(r'(?s)<pre class="rust item-decl">(.*?)</pre>', page):
        yield from declared(text_of(declaration))
    for header in map(text_of, re.findall(r'(?s)<h[34] class="code-header">(.*?)</h[34]>', page)):
        is_trait = re.match(r"impl[^!]* for ", header) and not re.search(UNNAMED_TRAITS, header)
        if header.startswith("pub ") or is_trait:
            yield from promises_of(header)


def public_items(docs: Path, crate: str) -> set[str]:
    index = (docs / crate / "all.html").read_text().split('id="main-content"')[1]
    return {
        f"{crate}::{text_of(name)} | {line}"
        for page, name in re.findall(r'<li><a href="([^"#]+)">(.*?)</a>', index)
        for line in on_page((docs / crate / page).read_text())
    }
