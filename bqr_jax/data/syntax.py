"""The Python that a formula may hold.

A saved fit carries its formula. So every expression is checked against an allow-list before it is
evaluated, in new fits too: whatever can be fitted can then be reopened.
"""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field

from bqr_jax.data import limits, names
from bqr_jax.errors import InputError

CONTRASTS = frozenset(
    {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
    | {f"contr.{name}" for name in ("treatment", "sum", "poly", "helmert", "diff", "SAS", "custom")}
)
_TRANSFORMS = "I C log log2 log10 exp exp2 center scale standardize poly bs ns cr cs cc"
_ONE_ARGUMENT = (
    "abs sign sqrt cbrt square exp exp2 expm1 log log2 log10 log1p floor ceil "
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh"
)
# NumPy reads one more positional argument as an array to overwrite.
_ARITY = {f"np.{name}": 1 for name in _ONE_ARGUMENT.split()}
_ARITY |= dict.fromkeys(("np.power", "np.minimum", "np.maximum", "np.round"), 2)
_ARITY |= dict.fromkeys(("np.clip", "np.where"), 3)
FUNCTIONS = frozenset(_TRANSFORMS.split()) | frozenset(_ARITY) | CONTRASTS
_CONSTANTS = CONTRASTS | {"np.pi", "np.e", "np.inf"}
# How to write what R writes otherwise.
_FROM_R = dict.fromkeys(("factor(", "as.factor(", "ordered(", "as.character("), "C(x)") | {
    "Surv(": "censored(time, event=status)",
    **dict.fromkeys(("as.numeric(", "as.integer("), "I(1 * x), if x holds numbers or Booleans"),
    "ifelse(": "np.where(condition, a, b)",
    "pmin(": "np.minimum(a, b)",
    "pmax(": "np.maximum(a, b)",
    "ceiling(": "np.ceil(x)",
    **{f"a{name}(": f"np.arc{name}(x)" for name in ("sin", "cos", "tan", "sinh")},
    **dict.fromkeys(("mean(", "sd("), "center(x) or scale(x)"),
    **dict.fromkeys(("qss(", "ti(", "t2(", "lo("), "s(x) or te(x, z)"),
    **dict.fromkeys(("relevel(", "contr.treatment, base="), "C(x, Treatment(level))"),
    "interaction(": "a:b",
    **dict.fromkeys(("%in%", " in "), "(x == 1) | (x == 2)"),
    "c(": "[1, 2]",
    "%%": "% for a remainder",
    "%/%": "// for a whole quotient",
    **dict.fromkeys(("&&", " and "), "(x > 0) & (z > 0)"),
    **dict.fromkeys(("||", " or "), "(x > 0) | (z > 0)"),
    **dict.fromkeys(("!", "not "), "~(x > 0)"),
    "Boundary.knots=": "bs(x, lower_bound=a, upper_bound=b)",
    "intercept=": "bs(x, include_intercept=True)",
    "digits=": "np.round(x, 2)",
}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None"}
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop)
_STRUCTURE = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Dict),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
    ast.Load,
)


@dataclass
class Usage:
    """The columns that expressions read, in order.

    `categorical` are those anywhere inside `C()`. `labels` are those whose values are plainly
    meant as names, as in `C(site)` or `site == "3a"`.
    """

    columns: dict[str, None] = field(default_factory=dict)
    categorical: set[str] = field(default_factory=set)
    labels: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Expression:
    """A parsed expression. `aliases` maps the names in it, with any backticks, to columns."""

    tree: ast.expr
    aliases: dict[str, str]

    @classmethod
    def parse(cls, code: str, available: Collection[str] = ()) -> "Expression":
        aliases: dict[str, str] = {}
        printed: dict[str, str] = {}

        def stand_in(name: str, spelling: str) -> str:
            aliases[spelling] = name
            printed[key := f"_column_{len(printed)}"] = spelling
            return key

        try:
            tree = ast.parse(names.substitute(code, available, stand_in).strip(), mode="eval").body
        except (SyntaxError, ValueError) as error:
            if "too many nested" in (reason := getattr(error, "msg", str(error))):
                raise _too_deep() from error
            fix = respelling(code) or "Put a name with spaces in backticks."
            raise InputError(f"Cannot read {code!r} in the formula: {reason}. {fix}") from error
        except (RecursionError, MemoryError) as error:
            raise _too_deep() from error
        level: list[ast.AST] = [tree]
        for _ in range(limits.NESTING + 1):
            for node in level:
                if isinstance(node, ast.Name):
                    node.id = printed.get(node.id, node.id)
            if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
                return cls(tree, aliases)
        raise _too_deep()

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(ast.Name(name, ast.Load()), {name: name})

    @property
    def is_like_r(self) -> bool:
        return not hasattr(self.tree, "is_numpys")

    def leave_to_numpy(self) -> None:
        """Give it NumPy's meaning, not R's. Every node is marked, since parts are taken out."""
        for node in ast.walk(self.tree):
            vars(node)["is_numpys"] = True

    def __str__(self) -> str:
        if isinstance(self.tree, ast.Name):
            return self.aliases.get(self.tree.id, self.tree.id)
        return ast.unparse(self.tree)

    def column(self, node: ast.AST) -> str | None:
        """The column that `node` names, if it is a name or `Q("name")`."""
        match node:
            case ast.Name(id=name):
                return self.aliases.get(name, name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return name
        return None

    def check(self, available: Collection[str], usage: Usage) -> None:
        """Refuse anything outside the allow-list, and add the columns read to `usage`."""

        def visit(node: ast.AST, in_category: bool) -> None:
            name = self.column(node)
            match node:
                case _ if name in _R_CONSTANTS and name not in available and available:
                    raise InputError(f"In {self}, write {_R_CONSTANTS[name]} in place of {name}.")
                case _ if name is not None and (name in available or name not in _CONSTANTS):
                    usage.columns[name] = None
                    if in_category:
                        usage.categorical.add(name)
                case ast.Name() | ast.Attribute() if ast.unparse(node) in _CONSTANTS:
                    pass
                case ast.BinOp(op=ast.BitXor()):
                    raise InputError(f"In {self}, write ** for a power: ^ means something else.")
                case ast.Call():
                    function = self._check_call(node)
                    for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
                        visit(argument, in_category or function == "C")
                case _ if isinstance(node, _STRUCTURE):
                    for child in ast.iter_child_nodes(node):
                        if isinstance(child, _OPERATORS) and not isinstance(child, _STRUCTURE):
                            raise self._refusal(node)
                        visit(child, in_category)
                case _:
                    raise self._refusal(node)

        visit(self.tree, False)
        usage.labels.update(filter(None, map(self._label, ast.walk(self.tree))))

    def _label(self, node: ast.AST) -> str | None:
        match node:
            case ast.Call(func=ast.Name(id="C"), args=[subject, *_]) | ast.Compare(
                subject, [ast.Eq() | ast.NotEq()], [ast.Constant(value=str())]
            ):
                return self.column(subject)
        return None

    def _check_call(self, call: ast.Call) -> str:
        function = ast.unparse(call.func)
        if function not in FUNCTIONS:
            raise self._refusal(call.func)
        if len(call.args) > _ARITY.get(function, len(call.args)):
            raise too_many_arguments(self, function)
        if any(k.arg in (None, "out") or str(k.arg)[0] == "_" for k in call.keywords):
            raise self._refusal(call)
        return function

    def _refusal(self, node: ast.AST) -> InputError:
        code = ast.unparse(node)
        if f"np.{code}" in FUNCTIONS:
            fix = f"Write np.{code}."
        elif code in ("censored", "interval"):
            fix = f"{code}(...) must be the whole left side, with any transform inside it."
        elif code in ("s", "te", "gp", "offset"):
            fix = f"{code}(...) must be a whole term of the right side, joined by +."
        else:
            fix = respelling(f"{code}(") or "Compute it as a column of the data first."
        return InputError(
            f"{code!r} is not on the list of functions and syntax allowed in a formula. {fix}"
        )


def respelling(code: str) -> str | None:
    """Advice for code that has failed, if it holds one of R's spellings."""
    for theirs, ours in _FROM_R.items():
        pattern = r"(?<![\w.])" * theirs[0].isalpha() + re.escape(theirs) + "(?!=)"
        if re.search(pattern, code):
            return f"Write {ours}."
    return None


def too_many_arguments(expression: Expression, function: str) -> InputError:
    fix = (
        "For another base, write log(x, base)."
        if "log" in function
        else "Drop some, or nest calls."
    )
    return InputError(
        f"In {expression}, {function} has arguments that are not on the list: it takes "
        f"{_ARITY.get(function, 1)}. {fix}"
    )


def _too_deep() -> InputError:
    return InputError(
        f"An expression in the formula is nested too deeply: the limit is {limits.NESTING} levels "
        "of calls and arithmetic. Compute it as a column of the data first."
    )
