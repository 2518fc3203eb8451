"""The Python that a formula may hold.

Formulaic passes expressions to `eval`, and a saved fit carries its formula. So every expression is
checked against an allow-list first, in new fits too: whatever can be fitted can then be reopened.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass, field

from formulaic.utils.code import sanitize_variable_names

from bqr_jax.errors import InputError

CONTRASTS = frozenset(
    {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
    | {f"contr.{name}" for name in ("treatment", "sum", "poly", "helmert", "diff", "SAS", "custom")}
)
_TRANSFORMS = "I C Q log log2 log10 exp exp2 center scale standardize poly bs cr cs cc"
_ONE_ARGUMENT = (
    "abs sign sqrt cbrt square exp exp2 expm1 log log2 log10 log1p floor ceil "
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh"
)
# NumPy reads one more positional argument as an array to overwrite.
_ARITY = {f"np.{name}": 1 for name in _ONE_ARGUMENT.split()} | {
    "np.power": 2,
    "np.minimum": 2,
    "np.maximum": 2,
    "np.round": 2,
    "np.clip": 3,
    "np.where": 3,
}
FUNCTIONS = frozenset(_TRANSFORMS.split()) | frozenset(_ARITY) | CONTRASTS
_CONSTANTS = CONTRASTS | {"np.pi", "np.e", "np.inf"}
_FROM_R = {"factor": "C(x)", "as.factor": "C(x)", "Surv": "censored(time, event=status)"}
_STRUCTURE = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Dict),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


@dataclass
class Usage:
    """The columns that expressions read, in order, and those of them that stand inside `C()`."""

    columns: dict[str, None] = field(default_factory=dict)
    categorical: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Expression:
    """A parsed expression, where `aliases` maps stand-ins back to names written in backticks."""

    tree: ast.expr
    aliases: dict[str, str]

    @classmethod
    def parse(cls, code: str) -> "Expression":
        aliases: dict[str, str] = {}
        try:
            tree = ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval")
        except SyntaxError as error:
            raise InputError(f"Cannot read {code!r} in the formula: {error.msg}.") from error
        return cls(tree.body, aliases)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(ast.Name("column", ast.Load()), {"column": name})

    def __str__(self) -> str:
        if isinstance(self.tree, ast.Name):
            return self.aliases.get(self.tree.id, self.tree.id)
        return ast.unparse(self.tree)

    def check(self, available: Collection[str], usage: Usage) -> None:
        """Refuse anything outside the allow-list, and add the columns read to `usage`."""

        def use(name: str, in_category: bool) -> None:
            usage.columns[name] = None
            if in_category:
                usage.categorical.add(name)

        def visit(node: ast.AST, in_category: bool) -> None:
            match node:
                case ast.Name(id=name) if name in available or name not in _CONSTANTS:
                    use(self.aliases.get(name, name), in_category)
                case ast.Name() | ast.Attribute() if ast.unparse(node) in _CONSTANTS:
                    pass
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    self._check_call(node)
                    use(name, in_category)
                    for keyword in node.keywords:
                        visit(keyword.value, in_category)
                case ast.BinOp(op=ast.BitXor()):
                    raise InputError(f"In {self}, write ** for a power: ^ means something else.")
                case ast.Call():
                    function = self._check_call(node)
                    for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
                        visit(argument, in_category or function == "C")
                case _ if isinstance(node, _STRUCTURE):
                    for child in ast.iter_child_nodes(node):
                        visit(child, in_category)
                case _:
                    raise self._refusal(node)

        visit(self.tree, False)

    def _check_call(self, call: ast.Call) -> str:
        function = ast.unparse(call.func)
        if function not in FUNCTIONS:
            raise self._refusal(call.func)
        too_many = len(call.args) > _ARITY.get(function, len(call.args))
        if too_many or any(k.arg in (None, "out") or str(k.arg)[0] == "_" for k in call.keywords):
            raise self._refusal(call)
        return function

    def _refusal(self, node: ast.AST) -> InputError:
        code = ast.unparse(node)
        if f"np.{code}" in FUNCTIONS:
            fix = f"Write np.{code}."
        elif code in ("censored", "interval"):
            fix = f"{code}(...) must be the whole left side, with any transform inside it."
        elif code in _FROM_R:
            fix = f"Write {_FROM_R[code]}."
        else:
            fix = "Compute it as a column of the data first. Put a name with dots in backticks."
        return InputError(
            f"{code!r} is not on the list of functions and syntax allowed in a formula. {fix}"
        )
