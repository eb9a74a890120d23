"""The conclusions: a string, which a notebook shows with the audit's summary."""

from contextlib import suppress
from html import escape
from typing import Any, Self

from droprobust._wording.sentence import Sentence
from droprobust._wording.summary import IN_THE_VERDICT, Summary


class Conclusions(str):
    """A line a sentence."""

    _html: str

    def __new__(cls, sentences: list[Sentence], title: str, summary: Summary) -> Self:
        text = super().__new__(cls, "\n".join(own.line for own in sentences))
        text._html = _html(sentences, title, summary)
        return text

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))


def _html(sentences: list[Sentence], title: str, summary: Summary) -> str:
    items = [
        f"<li>{escape(own.text)}. {' '.join(f'<code>{escape(step)}</code>' for step in own.steps)}</li>"
        for own in sentences
        if own.kind not in IN_THE_VERDICT and not summary.verdict.startswith(own.text)
    ]
    # The classes keep MathJax from reading a name with dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width: 55em">'
        f"<p><b>{escape(title)}</b><br><small>{escape(summary.compared)}</small></p>"
        f'<p style="font-size: 1.15em">{escape(summary.verdict)}</p><ul>{"".join(items)}</ul></div>'
    )


def _write(group: Any, name: str, text: Conclusions, *, _writer: Any, dataset_kwargs: Any) -> None:
    _writer.write_elem(group, name, str(text), dataset_kwargs=dataset_kwargs)


# AnnData chooses a writer by the exact type, so without this the text could not be kept in `uns` and saved.
with suppress(ImportError, AttributeError):
    from anndata._io.specs.registry import _REGISTRY

    for _store, _source, _modifiers in list(_REGISTRY.write):
        if _source is str:
            _REGISTRY.register_write(_store, Conclusions, _REGISTRY.get_spec(""), _modifiers)(_write)
