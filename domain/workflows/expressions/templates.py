"""`${…}` in a step's input. Only the definition's own text is expanded, and only once."""

from collections.abc import Iterator
from typing import Any

from domain.workflows.expressions.evaluation import Evaluator, Names
from domain.workflows.expressions.values import ExpressionError


def _parts(text: str) -> list[str]:
    """Plain text at the even places, and expressions at the odd ones."""
    parts, start = [], 0
    while (opening := text.find("${", start)) >= 0:
        if (closing := text.find("}", opening)) < 0:
            raise ExpressionError("a `${` is never closed")
        parts += [text[start:opening], text[opening + 2 : closing].strip()]
        start = closing + 1
    return [*parts, text[start:]]


def expressions_in(template: Any) -> Iterator[str]:
    if type(template) is str:
        yield from _parts(template)[1::2]
    elif type(template) in (dict, list):
        for item in template.values() if type(template) is dict else template:
            yield from expressions_in(item)


def render(template: Any, names: Names, evaluator: Evaluator) -> Any:
    """A string that is one expression keeps that value's type, and a nil drops its map key."""
    evaluator.spend_on(template)
    if type(template) is list:
        return [render(item, names, evaluator) for item in template]
    if type(template) is dict:
        return {
            key: value
            for key, item in template.items()
            if (value := render(item, names, evaluator)) is not None or item is None
        }
    if type(template) is not str or "${" not in template:
        return template
    parts = _parts(template)
    if len(parts) == 3 and not (parts[0] + parts[2]).strip():
        return evaluator.evaluate(parts[1], names)
    parts[1::2] = [evaluator.text(evaluator.evaluate(part, names)) for part in parts[1::2]]
    return "".join(parts)
