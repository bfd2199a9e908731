"""A MkDocs hook that turns the manual's LaTeX into MathML, which needs no script and no network.

The pages use GitHub's notation, so that they render there too: a fenced block of the language
``math``, or a code span between dollar signs.
"""

import html
import logging
import re

from latex2mathml.converter import convert

BLOCK = re.compile(
    r'<pre><code class="language-math">(.*?)\\tag\{(\w+)\}\s*</code></pre>', re.DOTALL
)
INLINE = re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL)
log = logging.getLogger("mkdocs.hooks.equations")


def _mathml(latex, display):
    latex = html.unescape(latex)
    latex = latex.replace(r"\log ", r"\log\,")  # the converter sets no space there
    result = convert(latex, display=display)
    if "\\" in result:  # it passes on a command that it does not know
        log.warning("This does not render: %s", latex)
    return result


def _numbered(match):
    latex, number = match.groups()
    parts = f"<div>{_mathml(latex, 'block')}</div><span>({number})</span>"
    return f'<div class="equation" id="eq-{number}">{parts}</div>'


def on_page_content(content, **_):
    content = INLINE.sub(lambda match: _mathml(match[1], "inline"), content)
    return BLOCK.sub(_numbered, content)
