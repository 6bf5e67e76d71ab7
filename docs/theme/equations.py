"""An MkDocs hook that turns equations into MathML, which browsers show without any script.

Equations stand between dollar signs, in Typst's notation. It needs no backslashes, so a docstring
stays readable in `help`. Between double dollar signs, each line is an equation of its own.
"""

import functools
import html
import re

import typst
from mkdocs.exceptions import PluginError

# This is how the Markdown extension pymdownx.arithmatex marks what it found.
_INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>([.,:;)]*)', re.S)
_BLOCK = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.S)


@functools.cache
def mathml(equation: str, inline: bool) -> str:
    equation = html.unescape(equation).strip()
    # A stacked fraction is too small to read within a line of text.
    source = f'#set math.frac(style: "horizontal")\n${equation}$' if inline else f"$ {equation} $"
    try:
        page = typst.compile(source.encode(), format="html", ignore_system_fonts=True).decode()
    except typst.TypstError as error:
        raise PluginError(f"Cannot read the equation `{equation}`: {error}") from None
    return re.search(r"<math.*</math>", page, re.S)[0]


def on_page_content(content: str, **_: object) -> str:
    def block(match: re.Match[str]) -> str:
        rows = "".join(mathml(line, inline=False) for line in match[1].strip().splitlines())
        return f'<div class="equations">{rows}</div>'

    def inline(match: re.Match[str]) -> str:
        return f'<span class="equation">{mathml(match[1], inline=True)}{match[2]}</span>'

    return _INLINE.sub(inline, _BLOCK.sub(block, content))
