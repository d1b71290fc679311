"""Checking and evaluating an expression's tree."""

import operator
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

from domain.core.patterns import regex
from domain.workflows.expressions.functions import BUDGETED, OVER_ITEMS, PLAIN
from domain.workflows.expressions.syntax import Node, parse
from domain.workflows.expressions.times import reckon
from domain.workflows.expressions.values import (
    MAX_WORK,
    Budget,
    ExpressionError,
    expect,
    is_number,
    is_true,
    number,
    type_name,
    whole,
    within_64_bits,
)

Names = dict[str, Any]
#: A name, and the keys that are read below it.
Path = tuple[str, ...]

_FUNCTIONS = {*PLAIN, *BUDGETED, *OVER_ITEMS, "reduce", "now"}
_MAX_HEIGHT = 150
#: What it costs to compile a pattern that was not known when the expression was checked.
_PATTERN_UNITS = 300
_MISUSE = (TypeError, ValueError, ArithmeticError, LookupError, RecursionError)
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}
_TEXT_TESTS: dict[str, Callable[[str, str], bool]] = {
    "contains": operator.contains,
    "startsWith": str.startswith,
    "endsWith": str.endswith,
    "matches": lambda text, pattern: _pattern(pattern).search(text) is not None,
}


def _pattern(text: str) -> Any:
    try:
        return regex(text)
    except ValueError:
        raise ExpressionError("the pattern of `matches` is not valid RE2") from None


@lru_cache(maxsize=4096)
def compiled(source: str) -> Node:
    """The tree of an expression that is well formed and calls only functions that exist."""
    tree = parse(source)
    _check(tree, 0)
    return tree


def _check(node: Node, depth: int) -> None:
    if depth > _MAX_HEIGHT:
        raise ExpressionError("it has too many operators in a row")
    if node.kind == "call" and node.value not in _FUNCTIONS:
        raise ExpressionError(f"there is no function {node.value.lstrip('.')}")
    if (node.kind, node.value) == ("binary", "matches") and node.children[1].kind == "literal":
        _pattern(expect(str, node.children[1].value))
    for child in node.children:
        _check(child, depth + 1)


def paths_in(expressions: Iterable[str]) -> set[Path]:
    """The names that they read, each with its first key if that is constant."""
    paths = set()
    for source in expressions:
        for path in _paths_read(compiled(source)):
            path = path[1:] if path[0] == "$env" else path
            paths.add(path[1:3] if path[:2] == ("ctx", "steps") else path[:2])
    return paths


def _paths_read(node: Node) -> Iterator[Path]:
    """The names that it reads, each with as many keys as are constant: `("steps", "fetch")`."""
    keys: list[str] = []
    while node.kind == "member":
        node, key = node.children
        keys = [key.value, *keys] if key.kind == "literal" and type(key.value) is str else []
        yield from _paths_read(key)
    if node.kind == "name":
        yield node.value, *keys
    for child in node.children:
        yield from _paths_read(child)


class Evaluator(Budget):
    """Evaluates any number of expressions within one budget."""

    def __init__(self, now: datetime, units: int = MAX_WORK) -> None:
        super().__init__(units)
        self.now = now

    def evaluate(self, source: str, names: Names) -> Any:
        """A JSON value."""
        try:
            return self.as_json(self._value(compiled(source), names))
        except RecursionError:
            raise ExpressionError(f"`{source[:200]}`: a value is nested too deeply") from None
        except ExpressionError as error:
            raise ExpressionError(f"`{source[:200]}`: {error}") from None

    def _value(self, node: Node, names: Names) -> Any:
        self.spend(1)
        kind, value, children = node
        match kind:
            case "literal":
                return value
            case "name" if value == "$env":
                return names
            case "name":
                return names.get(value)
            case "member" if (key := children[1]).kind == "literal" and type(key.value) is str:
                target = self._value(children[0], names)
                self.spend(1)  # For the key.
                return within_64_bits(_member(target, key.value, key=key, is_optional=value))
            case "let":
                return self._value(children[1], names | {value: self._value(children[0], names)})
            case "choice":
                branch = 1 if is_true(self._value(children[0], names)) else 2
                return self._value(children[branch], names)
            case "or_else":
                first = self._value(children[0], names)
                return first if is_true(first) else self._value(children[1], names)
            case "binary" if value in ("&&", "||", "??"):
                return self._logic(node, names)
            case "call" if value in OVER_ITEMS or value == "reduce":
                return self._over_items(node, names)
        operands = [self._value(child, names) for child in children]
        try:
            return within_64_bits(self._apply(node, operands))
        except _MISUSE as error:
            raise _misused(str(value if type(value) is str else kind), operands, error) from None

    def _logic(self, node: Node, names: Names) -> Any:
        left = self._value(node.children[0], names)
        if node.value == "??":
            return self._value(node.children[1], names) if left is None else left
        if is_true(left) == (node.value == "||"):
            return is_true(left)
        return is_true(self._value(node.children[1], names))

    def _apply(self, node: Node, operands: list[Any]) -> Any:
        match node.kind:
            case "member":
                return _member(*operands, key=node.children[1], is_optional=node.value)
            case "list":
                return operands
            case "map":
                return {self.text(key): value for key, value in operands}
            case "slice":
                target, *bounds = operands
                self.spend_on(target)
                return target[slice(*(None if at is None else whole(at) for at in bounds))]
            case "unary" if node.value == "!":
                return not is_true(operands[0])
            case "unary":
                return number(operands[0]) * (-1 if node.value == "-" else 1)
            case "binary":
                if node.value == "matches" and node.children[1].kind != "literal":
                    self.spend(_PATTERN_UNITS)
                return self._binary(node.value, *operands)
        return self._call(node.value, operands)

    def _binary(self, symbol: str, a: Any, b: Any) -> Any:
        if symbol in ("==", "!="):
            return self.equal(a, b) == (symbol == "==")
        if symbol == "in":
            if b is None or type(b) is dict:
                return type(a) is str and a in (b or ())
            return any(self.equal(a, item) for item in expect(list, b))
        self.spend_on(a)
        self.spend_on(b)
        if symbol in _TEXT_TESTS:
            if symbol == "contains" and type(a) is list:
                return self._binary("in", b, a)
            return a is not None and _TEXT_TESTS[symbol](expect(str, a), expect(str, b))
        if symbol == "..":
            self.spend(whole(b) - whole(a))
            return list(range(whole(a), whole(b) + 1))
        if symbol == "%":  # The remainder takes the dividend's sign.
            return abs(whole(a)) % abs(whole(b)) * (-1 if a < 0 else 1)
        if symbol == "**":
            return number(float(number(a)) ** number(b))
        are_texts = type(a) is type(b) is str
        if are_texts or all(is_number(v) or type(v) in (datetime, timedelta) for v in (a, b)):
            return reckon(_ARITHMETIC[symbol], a, b)
        raise TypeError

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name == "now":
            return self.now
        if name not in ("len", "length", "get", "first", "last", "type"):
            for argument in arguments:
                self.spend_on(argument)
        result = BUDGETED[name](self, *arguments) if name in BUDGETED else PLAIN[name](*arguments)
        self.spend_on(result)
        return result

    def _over_items(self, node: Node, names: Names) -> Any:
        name, (source, *rest) = node.value, node.children or [Node("literal")]
        items = expect(list, self._value(source, names))
        each = rest[0] if rest else Node("name", "#")
        others = [self._value(child, names) for child in rest[1:]]
        local = dict(names)

        def result(index: int) -> Any:
            local["#"], local["#index"] = items[index], index
            return self._value(each, local)

        try:
            if name != "reduce":
                results = map(result, range(len(items)))
                return within_64_bits(OVER_ITEMS[name](items, results, *others))
            local["#acc"] = (others or items)[0]
            for index in range(0 if others else 1, len(items)):
                local["#acc"] = result(index)
            return local["#acc"]
        except _MISUSE as error:
            raise _misused(name, [items, *others], error) from None


def _member(target: Any, at: Any, *, key: Node, is_optional: bool) -> Any:
    if type(target) is dict:
        return target.get(at) if type(at) is str else target.get(str(whole(at)))
    if target is None and is_optional:
        return None
    if type(target) in (list, str) and is_number(at):
        if not -len(target) <= whole(at) < len(target):
            raise ExpressionError("the index is out of range")
        return target[whole(at)]
    named = repr(key.value) if key.kind == "literal" else "a member"
    raise ExpressionError(f"cannot read {named} of {type_name(target)}")


def _misused(name: str, operands: list[Any], error: Exception) -> ExpressionError:
    if isinstance(error, ZeroDivisionError):
        return ExpressionError("division by zero")
    given = " and ".join(map(type_name, operands)) or "nothing"
    these = "" if isinstance(error, TypeError) else "this "
    return ExpressionError(f"{name.lstrip('.')} cannot take {these}{given}")
