"""Formulas beside their spelling in R, whose model matrices are frozen in `from_r.json`.

To freeze them again, with Rscript installed:

    python -m tests.data.from_r
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

FROZEN = Path(__file__).with_suffix(".json")

_ALIKE = """
    I(p + q + s); I((z > 0) + (x > 2)); I(p - q); I(-p); I(p * q + s); I(p / (q + 1)); I((p + q)**2)
    I(2**-p); exp(p); log(p + 1); log2(p + q + 1); log10(x); scale(p + q); poly(p + q + s, 2)
    offset(p + q) + x; I(p & q); I(p | q); I(d & x); I(d | p); I((x > 2) & (z < 0)); I(p == d)
    I(x >= 2); I(k <= 2); I(k != 2); I(a == 'v'); I(a == same); I(rank > 'low')
    I((z > 0) & (log(z) < 0)); I((z < 0) | (log(z) > 0))
    log(x, 2); log(x, base=10); log(x, k + 1); log(8, x + 1); log(x, 0.5); I(x * log(8, 2))
    I(k**-1); I(2**-k); I(k / 2); I(big**3); I(-z**2); I(x * 2**-1); I(x**2**0.5)
    scale(x); scale(x, 1); scale(x, 1, 2); scale(x, center=False); scale(x, scale=False)
    poly(x, 3); poly(x, degree=2); poly(x, 2, raw=True); bs(x); bs(x, 5); bs(x, df=4, degree=2)
    bs(x, knots=2); ns(x); ns(x, 3); ns(x, knots=2)
    a; p; 0 + a; 0 + p; 0 + p + a; 0 + a + p; x:p; x:I(z > 0); p/x; a/p; x * p; p * q; 0 + p:q
    a * b; a/b; a/x; x:a; 0 + a:b; (a + b)/x; a/(x + z); a/b/x; a * b - a:b; a * x - x
    (x + z + a)^2; (x + z + d)**3 - x:z; (x + z):a; x:x; x + z - z; x + -z
    x - 1; -1 + x; x + 0; 0 + x + 1; x - 0; 1; 1 + x - 1
    x %in% a; a + b %in% a; (x + z) %in% a; x %in% (a + b); z * x %in% d; z/x %in% d; x %in% d:z
    a * gap; a * corner; a/nest; a * gap * x; gap * a + z; a * I(gap == 'n'); a * dose
"""
_SPELT = {
    "I(~p)": "I(!p)",
    "I(~d)": "I(!d)",
    "I(~(p + q))": "I(!(p + q))",
    "I(z // 0.7)": "I(z %/% 0.7)",
    "I(z % -2)": "I(z %% -2)",
    "I((p + q) % 2)": "I((p + q) %% 2)",
    "I(1 < x < 3)": "I(1 < x & x < 3)",
    "Q('x')": "x",
    "exp2(p)": "I(2^p)",
    "center(p)": "scale(p, scale=FALSE)",
    "standardize(x)": "I((x - mean(x)) / sqrt(mean((x - mean(x))^2)))",
    "bs(x, knots=[3, 1])": "bs(x, knots=c(3, 1))",
    "ns(x, knots=[3, 1])": "ns(x, knots=c(3, 1))",
    "bs(x, 4, lower_bound=0, upper_bound=5)": "bs(x, 4, Boundary.knots=c(0, 5))",
    "0 + bs(x, 5, include_intercept=True)": "0 + bs(x, 5, intercept=TRUE)",
    "C(p + q)": "factor(p + q)",
    "C(k % 3)": "factor(k %% 3)",
    "C(a, levels=['w', 'u', 'v'])": "factor(a, levels=c('w', 'u', 'v'))",
    "C(a, contr.treatment('v'))": "relevel(a, 'v')",
    "C(k, Treatment(2))": "relevel(factor(k), '2')",
    "C(a, contr.diff)": "C(a, MASS::contr.sdif)",
    "C(a, contr.custom([[1, 0], [1, 2], [0, 5]]))": "C(a, cbind(c(1, 1, 0), c(0, 2, 5)))",
    "C(rank, contr.poly)": "rank",
    "C(a, contr.sum) * gap": "C(a, contr.sum) * gap",
    **{f"C(a, contr.{x})": f"C(a, contr.{x})" for x in ("sum", "helmert", "poly", "SAS")},
    # A column that C() reads is held as integers.
    "C(k):x + I(k**-1) + I(k**40)": "factor(k):x + I(k^-1) + I(k^40)",
    "C(big > 5e6) + I(big * big * big)": "factor(big > 5e6) + I(big^3)",
    "C(big > 5e6) + poly(big, 3, raw=True)": "factor(big > 5e6) + poly(big, 3, raw=TRUE)",
    "C(k):x + np.power(k, -2)": "factor(k):x + I(k^-2)",
    "C(k):x + np.square(k * 10**10)": "factor(k):x + I((k * 1e10)^2)",
    "C(k):x + I(k & p)": "factor(k):x + I(k & p)",
    "I(np.where(p, 10, 2)**20)": "I(ifelse(p, 10, 2)^20)",
    "np.where(z > 0, log(z), 0)": "ifelse(z > 0, log(z), 0)",
    "np.where(p, 'yes', 'no')": "ifelse(p, 'yes', 'no')",
    "np.where(p, a, 'u')": "ifelse(p, as.character(a), 'u')",
    "I(np.where(d, p, q) + s)": "I(ifelse(d, p, q) + s)",
    "np.minimum(x, k)": "pmin(x, k)",
    "I(np.maximum(p, q) + s)": "I(pmax(p, q) + s)",
    "np.clip(x, 1, 3)": "pmin(pmax(x, 1), 3)",
    "np.round(x, 1)": "round(x, 1)",
    "np.round(k / 2)": "round(k / 2)",
    "np.cbrt(z)": "I(sign(z) * abs(z)^(1/3))",
    "I(np.sign(z) + np.sign(p))": "I(sign(z) + sign(p))",
    "np.ceil(z)": "ceiling(z)",
    "I(x * np.pi / np.e)": "I(x * pi / exp(1))",
}
for _name in "abs sqrt expm1 log1p floor sin cos tan sinh cosh tanh".split():  # noqa: SIM905
    _SPELT |= {f"np.{_name}({x})": f"{_name}({x})" for x in ("p", "x")}
for _name in ("sin", "cos", "tan", "sinh"):
    _SPELT |= {f"np.arc{_name}({x})": f"a{_name}({x})" for x in ("p", "x / 4")}

FORMULAS = {
    terms.strip(): terms.strip().replace("True", "TRUE").replace("False", "FALSE")
    for terms in _ALIKE.strip().replace("\n", ";").split(";")
} | _SPELT

# The columns that lm() estimates, each reduced to its product with cos(1), cos(2), ...
_SCRIPT = """
library(splines)
data <- read.csv("rows.csv", stringsAsFactors = TRUE)
data$rank <- ordered(data$rank, c("low", "middle", "high"))
data$same <- as.character(data$same)
for (terms in readLines("terms.txt")) {
  fit <- suppressWarnings(lm(as.formula(paste("y ~", terms)), data))
  columns <- cbind(model.matrix(fit)[, !is.na(coef(fit)), drop = FALSE], fit$offset)
  cat(sprintf("%.10g", sort(cos(seq_len(nrow(data))) %*% columns)), "\\n")
}
"""


def rows() -> pd.DataFrame:
    """`gap`, `corner`, `nest` and `dose` each leave a cell empty when they are crossed with `a`."""
    rng, count = np.random.default_rng(0), 60
    a, b = np.resize(["u", "v", "w"], count), np.resize(["m", "n"], count)
    p, q, s, d = rng.random((4, count)) < 0.5
    y, z, x = rng.normal(size=count), rng.normal(size=count), rng.uniform(0.1, 4, count)
    rank = pd.Categorical.from_codes(rng.integers(3, size=count), ["low", "middle", "high"], True)
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "a": a, "b": b, "p": p, "q": q, "s": s, "d": 1 * d, "rank": rank}
        | {"k": rng.integers(1, 5, count), "big": rng.integers(10**6, 10**7, count)}
        | {"gap": np.where(a == "w", "m", b), "corner": np.where(a == "u", "n", b)}
        | {"nest": a + b, "dose": (a != "u") * x, "same": np.where(p, "u", "v")}
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = rows().astype(str).replace({"True": "TRUE", "False": "FALSE"})
        table.to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "terms.txt").write_text("\n".join(FORMULAS.values()) + "\n")
        lines = subprocess.check_output(["Rscript", "-"], input=_SCRIPT, cwd=folder, text=True)
    entries = (
        f"{json.dumps(terms)}: [{', '.join(line.split())}]"
        for terms, line in zip(FORMULAS, lines.splitlines(), strict=True)
    )
    FROZEN.write_text("{\n" + ",\n".join(entries) + "\n}\n")


if __name__ == "__main__":
    main()
