"""A formula's text as its terms. `formulae` parses it, but evaluates nothing: it would call any function named."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from inclusive_vi.data.preprocessing.formula.bases import LEARNERS
from inclusive_vi.data.preprocessing.formula.expressions import ELEMENTWISE, OPERATORS, Expression
from inclusive_vi.errors import InclusiveVIError

#: What may follow `outcome |`, with how many columns, and how it is written.
_ADDITIONS = {
    "trials": ((1,), "trials(count)"),
    "se": ((1,), "se(error) or se(error, sigma=TRUE)"),
    "weights": ((1,), "weights(copies)"),
    "cens": ((1, 2), "cens(cut) or cens(cut, upper)"),
}
_FUNCTIONS = (*ELEMENTWISE, *LEARNERS, "C", "offset", "p", "cbind", *_ADDITIONS)
_SYNONYMS = {
    "factor": "C",
    "as.factor": "C",
    "standardize": "scale",
    "cr": "ns",
    "prop": "p",
    "proportion": "p",
}
_SYNONYMS |= {f"np.{name}": name for name in ELEMENTWISE if name != "I"}
_NUMBER_WITH_EXPONENT = re.compile(r"(\d+\.?\d*|\.\d+)[eE][+-]?\d+")
_MOST_TERMS = 2000

#: The factors of an interaction. The intercept has none.
Term = tuple[Any, ...]


@dataclass(frozen=True)
class GroupTerm:
    """(terms | columns), where the columns' combinations are the groups."""

    terms: tuple[Term, ...]
    columns: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Side:
    """The terms of one linear predictor. A smooth is its call, and then any `by`. `common` has its straight part."""

    common: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    groups: tuple[GroupTerm, ...]
    smooths: tuple[Term, ...]


@dataclass(frozen=True)
class Terms:
    """A whole formula. `level` is the class in `outcome['class'] ~ ...`.

    `additions` are the calls of se, weights and cens. `sides` are by their prefix: "", or one such as "sigma~".
    """

    outcome: Expression
    trials: Expression | None
    level: str | None
    additions: dict[str, Expression]
    sides: dict[str, Side]

    @property
    def groups(self) -> list[GroupTerm]:
        return [group for side in self.sides.values() for group in side.groups]

    @property
    def offsets(self) -> list[Expression]:
        return [offset for side in self.sides.values() for offset in side.offsets]

    @property
    def factors(self) -> list[Expression]:
        terms = [term for side in self.sides.values() for term in (*side.common, *side.smooths)]
        terms += [term for group in self.groups for term in group.terms]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def trials_need_outcome(self) -> bool:
        """As in cbind(successes, failures)."""
        return self.trials is not None and bool({*self.trials.columns()} & {*self.outcome.columns()})


class _Scanner(Scanner):
    """With R's ^, ||, TRUE and FALSE, and numbers such as 1e3."""

    def scan_token(self) -> None:
        if number := _NUMBER_WITH_EXPONENT.match(self.code, self.current):
            self.current: int = number.end()
            self.add_token("NUMBER", float(number[0]))
        elif self.match("^"):
            self.add_token("STAR_STAR")
        elif self.match("|"):
            self.match("|")
            self.add_token("PIPE")
        else:
            super().scan_token()
            if self.code[self.start : self.current] in ("TRUE", "FALSE"):
                self.add_token("PYTHON_LITERAL", self.tokens.pop().lexeme == "TRUE")


class _Parser(Parser):
    """With powers as in arithmetic. The library would read -x**2 as (-x)**2."""

    def unary(self) -> Any:
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.unary())
        base = self.call()
        return expr.Binary(base, self.previous(), self.unary()) if self.match("STAR_STAR") else base


@functools.lru_cache(maxsize=64)
def parse(formula: str, parameters: tuple[tuple[str, str], ...] = ()) -> Terms:
    """`parameters` are pairs of a name and its terms."""
    if parameters:
        sides = {f"{name}~": parse(f"{name} ~ {terms}").sides[""] for name, terms in parameters}
        return dataclasses.replace(parse(formula), sides=parse(formula).sides | sides)
    try:
        parser = _Parser(_Scanner(unicodedata.normalize("NFC", formula)).scan(add_intercept=False))
        tree = parser.parse()
        if not parser.at_end():
            raise ParseError(f"'{parser.peek().lexeme}' was not expected there")
        if _operator(tree) != "~":
            raise ParseError("it has no ~ after the outcome")
        return _with_outcome(tree.left, _sorted_out(_add({frozenset(): ()}, tree.right).values()))
    except (ScanError, ParseError, IndexError, RecursionError) as error:
        reasons = {IndexError: "a back-quote is not closed", RecursionError: "it is too long"}
        reason = reasons.get(type(error), str(error).rstrip(".").replace("parse ''", "parse its end"))
        raise InclusiveVIError(
            f"Cannot read the formula '{formula[:200]}': {reason}. Write it like y ~ a * b + (1 | group), with "
            "back-quotes around a name that has spaces or signs: `body mass`."
        ) from None


def _operator(node: Any) -> str | None:
    if not isinstance(node, expr.Binary | expr.Unary):
        return None
    return "**" if node.operator.kind == "STAR_STAR" else node.operator.lexeme


def _sorted_out(terms: Iterable[Term]) -> Side:
    common, offsets, groups, smooths = [], list[Expression](), [], []
    for term in sorted(terms, key=len):
        special = [item for item in term if isinstance(item, GroupTerm) or item.function in ("offset", "s")]
        if not special:
            common.append(term)
        elif len(term) > 1:
            raise ParseError(
                "an offset, a group term or a smooth cannot be part of an interaction; s(x, by=group) can"
            )
        elif isinstance(term[0], GroupTerm):
            groups.append(term[0])
        elif term[0].function == "s":
            smooths.append(
                (dataclasses.replace(term[0], arguments=term[0].arguments[:1]), *term[0].arguments[1:])
            )
        else:
            offsets += _arguments(term[0], "exposure")
    with_levels = [group.columns for group in groups if () in group.terms]
    for call, *by in smooths:  # each curve has a level and a slope, which are not penalised
        common += [(item,) for item in by if (category_column(item),) not in with_levels]
        common.append((call.arguments[0], *by))
    return Side(
        tuple(sorted(_as_sum(common).values(), key=len)), tuple(offsets), tuple(groups), tuple(smooths)
    )


def _with_outcome(node: Any, side: Side) -> Terms:
    additions: dict[str, Expression] = {}
    for call in _summands(_expression(node.right)) if _operator(node) == "|" else ():
        if call.function not in _ADDITIONS.keys() - additions.keys():
            raise ParseError(f"after the outcome's | come {', '.join(_ADDITIONS)}, each once, joined by +")
        counts, form = _ADDITIONS[call.function]
        if len(call.arguments) not in counts or any(
            (call.function, key) != ("se", "sigma") for key, _ in call.options
        ):
            raise InclusiveVIError(f"Cannot read {call.text}. Write it as {form}.")
        additions[call.function] = call
    outcome, trials, level = _outcome(node.left if additions else node)
    if "trials" in additions:
        if trials is not None:
            raise ParseError("it gives the trials twice")
        (trials,) = additions.pop("trials").arguments
    return Terms(outcome, trials, level, additions, {"": side})


def _summands(total: Expression) -> list[Expression]:
    return (
        [item for part in total.arguments for item in _summands(part)] if total.function == "+" else [total]
    )


def _outcome(node: Any) -> tuple[Expression, Expression | None, str | None]:
    if isinstance(node, expr.Variable) and isinstance(node.level, expr.Literal):
        return _expression(expr.Variable(node.name)), None, node.level.value
    outcome = _expression(node)
    if outcome.function == "p":
        successes, trials = _arguments(outcome, "successes", "trials")
        return successes, trials, None
    if outcome.function == "cbind":
        successes, failures = both = _arguments(outcome, "successes", "failures")
        rest = failures.arguments[0] if failures.function == "I" and failures.arguments else failures
        if rest.function == "-" and rest.arguments[1] == successes:
            return successes, rest.arguments[0], None
        return (
            successes,
            Expression(f"{successes.text} + {failures.text}", function="+", arguments=both),
            None,
        )
    if isinstance(node, expr.Binary) or not any(outcome.columns()):
        raise ParseError("the outcome must be one column, or a function such as log(y) or I(a + b)")
    return outcome, None, None


def _arguments(call: Expression, *names: str) -> tuple[Expression, ...]:
    if len(call.arguments) != len(names) or call.options:
        raise InclusiveVIError(f"Cannot read {call.text}. Write it as {call.function}({', '.join(names)}).")
    return call.arguments


#: Terms in their order, each under the set of its factors, since a:b is b:a.
_Sum = dict[frozenset, Term]


def _add(terms: _Sum, node: Any, sign: bool = True) -> _Sum:
    """`terms` with those of `node`, or without them."""
    if _operator(node) in ("+", "-"):
        before = _add(terms, node.left, sign) if isinstance(node, expr.Binary) else terms
        return _add(before, node.right, sign == (_operator(node) == "+"))
    if isinstance(node, expr.Literal) and node.value in (0, 1):
        change: _Sum = {frozenset(): ()}
        sign = sign == bool(node.value)
    elif isinstance(node, expr.Grouping) and sign:
        return _add(terms, node.expression)
    else:
        change = _product(node)
    if sign:
        return terms | {key: term for key, term in change.items() if key not in terms}
    return {key: term for key, term in terms.items() if key not in change}


def _product(node: Any) -> _Sum:
    if isinstance(node, expr.Grouping):
        return _add({}, node.expression)
    operator = _operator(node)
    if operator is None:
        factor = _expression(node)
        if not any(factor.columns()) and factor.function != "offset":
            raise ParseError(f"the term {factor.text} uses no column")
        return _as_sum([(factor,)])
    if operator in ("|", "||"):
        return _as_sum((group,) for group in _group_terms(node))
    left = _add({}, node.left)
    if operator == "**":
        power = getattr(node.right, "value", None)
        if not isinstance(power, int) or power < 1 or len(left) < 2:
            raise ParseError("a power of a column is written I(x**2), and (a + b + c)**2 gives interactions")
        return functools.reduce(
            lambda terms, _: terms | _crossed(terms, left), range(min(power, len(left)) - 1), left
        )
    right = _add({}, node.right)
    if operator == ":":
        return _crossed(left, right)
    if operator == "*":
        return left | right | _crossed(left, right)
    if operator == "/":
        return left | _crossed(_as_sum([sum(left.values(), ())]), right)
    raise ParseError(f"a comparison is written inside I(), as in I(x {operator} 1)")


def _as_sum(terms: Iterable[Term]) -> _Sum:
    found: _Sum = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > _MOST_TERMS:
            raise ParseError(f"it has over {_MOST_TERMS:,} terms")
    return found


def _crossed(left: _Sum, right: _Sum) -> _Sum:
    return _as_sum(first + second for first in left.values() for second in right.values())


def _group_terms(node: Any) -> Iterable[GroupTerm]:
    terms = tuple(sorted(_add({frozenset(): ()}, node.left).values(), key=len))
    groupings = list(_add({}, node.right).values())
    if not terms or not all(isinstance(factor, Expression) for term in terms for factor in term):
        raise ParseError("before | comes 1, or the terms that vary by group")
    if any(factor.function == "s" for term in terms for factor in term):
        raise ParseError("a smooth for each group is written s(x, by=group)")
    for grouping in groupings or [()]:
        columns = tuple(category_column(item) if isinstance(item, Expression) else None for item in grouping)
        if not columns or None in columns:
            raise ParseError("after | come the columns that give the groups")
        yield GroupTerm(terms, tuple(map(str, columns)), _operator(node) == "|")


def category_column(factor: Expression) -> str | None:
    """The column of `name` or `C(name)`."""
    return factor.arguments[0].column if factor.function == "C" and factor.arguments else factor.column


def _expression(node: Any) -> Expression:
    if isinstance(node, expr.Variable) and node.level is None:
        return Expression(node.name.lexeme, column=node.name.lexeme)
    if isinstance(node, expr.QuotedName):
        return Expression(node.expression.lexeme[1:-1], column=node.expression.lexeme[1:-1])
    if isinstance(node, expr.Literal):
        return Expression(node.lexeme or str(node.value), constant=node.value)
    if isinstance(node, expr.Grouping):
        inner = _expression(node.expression)
        return dataclasses.replace(inner, text=f"({inner.text})")
    if isinstance(node, expr.Call) and isinstance(node.callee, expr.Variable):
        return _call(node.callee.name.lexeme, node.args)
    if isinstance(node, expr.Unary):
        inner = _expression(node.right)
        if _operator(node) == "+":
            return inner
        if isinstance(inner.constant, int | float):
            return Expression(f"-{inner.text}", constant=-inner.constant)
        return Expression(f"-{inner.text}", function="negative", arguments=(inner,))
    if (operator := _operator(node)) in OPERATORS:
        both = _expression(node.left), _expression(node.right)
        joint = node.operator.lexeme if operator == "**" else f" {operator} "
        return Expression(joint.join(item.text for item in both), function=operator, arguments=both)
    raise ParseError(f"'{operator}' cannot be used there" if operator else "it has a misplaced =, [ or (")


def _call(name: str, given: list[Any]) -> Expression:
    function = _SYNONYMS.get(name, name)
    if function not in _FUNCTIONS:
        raise InclusiveVIError(
            f"A formula cannot call '{name}'. It may call {', '.join(_FUNCTIONS)}. For anything else, add a "
            "column to the table."
        )
    arguments = tuple(_expression(item) for item in given if not isinstance(item, expr.Assign))
    named = {
        item.name.name.lexeme: _expression(item.value) for item in given if isinstance(item, expr.Assign)
    }
    by = [named.pop("by")] if function == "s" and "by" in named else []
    if by and not any(by[0].columns()):
        raise ParseError("by names a column, without quotes")
    if any(item.constant is None for item in named.values()):
        raise ParseError(f"the options of {name} must be numbers, or words in quotes")
    texts = [*(item.text for item in arguments), *(f"{key}={item.text}" for key, item in named.items())]
    options = tuple((key, item.constant) for key, item in named.items())
    if function == "s":  # its text leaves out the `by`, which the layout multiplies it by
        if len(arguments) != 1:
            raise ParseError("a smooth is of one column, as in s(x), s(x, k=10) or s(x, by=group)")
        arguments += tuple(by)
    return Expression(f"{name}({', '.join(texts)})", function=function, arguments=arguments, options=options)
