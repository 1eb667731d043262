"""Translates a model's rates, and their JAX-derived pull-back, into C++ for CPUs and GPUs alike."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from hpcfit.models.model import Model
from hpcfit.solvers.quasi_steady import react


class KernelUnavailable(RuntimeError):
    """The fused kernels cannot serve; the message says why."""


EXPRESSIONS = {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "square": "{0} * {0}",
    "abs": "vmax({0}, -{0})",
    "max": "vmax({0}, {1})",
    "min": "vmin({0}, {1})",
    "exp": "vexp({0})",
    "log": "vlog({0})",
    "sqrt": "vsqrt({0})",
    "tanh": "vtanh({0})",
    "logistic": "vlogistic({0})",
    "select_n": "{0} ? {2} : {1}",
}
TRANSCENDENTAL = ("vexp(", "vlog(", "vtanh(", "vlogistic(")
CONDITIONS = {
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "not": "{0} == 0",
}
IDENTITIES = {  # on scalars
    "broadcast_in_dim",
    "convert_element_type",
    "copy",
    "reduce_sum",
    "reshape",
    "reshard",
    "stop_gradient",
}
CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


@dataclass(frozen=True)
class Value:
    text: str
    varies: bool  # from cell to cell
    kind: str = "Vec"
    operands: tuple[str, ...] = ()


@dataclass
class Translator:
    """Names each distinct expression once. Those of parameters alone are computed once a call."""

    constants: dict[str, Value] = field(default_factory=dict)
    body: dict[str, Value] = field(default_factory=dict)
    expressions: dict[str, str] = field(default_factory=EXPRESSIONS.copy)

    def emit(self, template: str, *inputs: Value, kind: str = "Vec") -> Value:
        varies = any(value.varies for value in inputs)
        table, prefix = (self.body, "t") if varies else (self.constants, "c")
        operands = tuple(value.text for value in inputs)
        named = Value(f"{prefix}{len(table)}", varies, kind, operands)
        return table.setdefault(template.format(*operands), named)

    def translate(self, function: Callable[..., Any], inputs: Sequence[Value]) -> list[Value]:
        self.body = {}
        return self._walk(jax.make_jaxpr(function)(*[np.float32(0)] * len(inputs)), inputs)

    def _walk(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known |= dict(zip(jaxpr.constvars, map(_literal, closed.consts), strict=True))

        def read(atom: Any) -> Value:
            return _literal(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            name, arguments = equation.primitive.name, [read(atom) for atom in equation.invars]
            if any(variable.aval.shape for variable in equation.outvars):
                raise KernelUnavailable(f"the model's '{name}' is not pointwise")
            if name in CALLS:
                results = self._walk(equation.params[CALLS[name]], arguments)
            else:
                results = [self._apply(name, arguments, equation.params)]
            known |= dict(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, name: str, inputs: list[Value], options: dict[str, Any]) -> Value:
        if name in self.expressions:
            return self.emit(self.expressions[name], *inputs)
        if name in CONDITIONS:
            return self.emit(CONDITIONS[name], *inputs, kind="Ints")
        if name == "convert_element_type" and inputs[0].kind == "Ints":
            return self.emit("{0} ? splat(1.f) : Vec{{}}", inputs[0])
        if name in IDENTITIES:
            return inputs[0]
        # Division is slow, so each divisor is inverted once.
        if name == "div":
            return self.emit("{0} * {1}", inputs[0], self.emit("1.f / {0}", inputs[1]))
        if name == "integer_pow":
            base = inputs[0] if options["y"] > 0 else self.emit("1.f / {0}", inputs[0])
            return self.emit(" * ".join(["{0}"] * abs(options["y"])) or "splat(1.f)", base)
        raise KernelUnavailable(f"the model uses '{name}', which has no fused form")

    def constructor(self, signature: str) -> list[str]:
        """The constants as members, and the code that computes them."""
        members = [f"{value.kind} {value.text};" for value in self.constants.values()]
        values = [f"{value.text} = {expression};" for expression, value in self.constants.items()]
        return [*members, f"explicit {signature} {{", *values, "}"]

    def statements(self, known: Sequence[str] = ()) -> list[str]:
        """The `known` expressions are read from an array of that name."""
        read = {expression: f"known[{i}]" for i, expression in enumerate(known)}
        return [f"const {v.kind} {v.text} = {read.get(x, x)};" for x, v in self.body.items()]


def _literal(number: Any) -> Value:
    if np.ndim(number) or not np.isfinite(number):
        raise KernelUnavailable("the model holds a constant that is not a finite number")
    return Value(f"splat({float(number).hex()}f)", varies=False)


class GridTranslator(Translator):
    """Writes the parts of a `Kinetics` struct. Its `body` is that of the last translation."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model, self._names, self._count = model, model.parameter_names, len(model.fields)
        params = [self.emit(f"splat(p[{i}])") for i in range(len(self._names))]
        self._inputs = [*(Value(f"y[{i}]", True) for i in range(self._count)), *params]

    def rates(self) -> list[Value]:
        return self.translate(self._rates, self._inputs)

    def transcendentals(self, linkage: str, known: Sequence[str]) -> list[str]:
        return [
            f"{linkage} void transcendentals(const Vec* y, Vec* known) const {{",
            *self.statements() * bool(known),  # the compiler drops those that these do not need
            *(f"known[{i}] = {self.body[x].text};" for i, x in enumerate(known)),
            "}",
        ]

    def pull_back(self, linkage: str, is_wanted: bool) -> list[str]:
        def pulled(*flat: Any) -> tuple[Any, ...]:
            cotangent, inputs = flat[: self._count], flat[self._count :]
            return jax.vjp(self._rates, *inputs)[1](cotangent) if is_wanted else ()

        cotangent = [Value(f"m[{i}]", True) for i in range(self._count)]
        signature = f"{linkage} void pull_back(const Vec* y, const Vec* m, Vec* k, Vec* sum)"
        return self.function(signature, self.translate(pulled, cotangent + self._inputs))

    def function(
        self, signature: str, results: list[Value], known: Sequence[str] = ()
    ) -> list[str]:
        fields, others = results[: self._count], results[self._count :]
        stores = [f"k[{i}] = {value.text};" for i, value in enumerate(fields)]
        sums = [f"sum[{i}] += {value.text};" for i, value in enumerate(others) if value.varies]
        return [f"{signature} const {{", *self.statements(known), *stores, *sums, "}"]

    def struct(self, methods: Sequence[str], known: int) -> str:
        return "\n".join(
            [
                f"constexpr int FIELDS = {self._count}, PARAMETERS = {len(self._names)};",
                f"constexpr int DIFFUSION = {self._names.index('D')}, TRANSCENDENTALS = {known};",
                "struct Kinetics {",
                "Vec diffusion;",
                *self.constructor("Kinetics(const float* p) : diffusion(splat(p[DIFFUSION]))"),
                *methods,
                "};",
            ]
        )

    def _rates(self, *flat: Any) -> tuple[Any, ...]:
        params = dict(zip(self._names, flat[self._count :], strict=True))
        return tuple(self._model.rates(flat[: self._count], params))


@functools.cache
def kinetics_source(model: Model, adjoint: bool = True) -> str:
    """The Runge-Kutta kernels' `Kinetics` struct. Without `adjoint`, its pull-back is empty."""
    translator = GridTranslator(model)
    results = translator.rates()
    known = [x for x in translator.body if x.startswith(TRANSCENDENTAL)]
    signature = "INLINE void rates(const Vec* y, const Vec* known, Vec* k)"
    methods = [
        *translator.transcendentals("INLINE", known),
        *translator.function(signature, results, known),
        *translator.pull_back("INLINE", adjoint),
    ]
    return translator.struct(methods, len(known))


@functools.cache
def reaction_source(model: Model) -> str:
    """The `Reaction` struct of the particle kernels. Each lane has its own parameters."""
    names, count, translator = model.parameter_names, len(model.fields), Translator()
    constants = [translator.emit(f"p[{i}]") for i in (*range(len(names)), len(names) + 1)]
    state, methods = [Value(f"y[{i}]", True) for i in range(count)], []
    for name, backwards in (("before", False), ("after", True)):

        def half_step(*flat: Any, backwards: bool = backwards) -> tuple[Any, ...]:
            params = dict(zip(names, flat[count:-1], strict=True))
            return react(model, flat[:count], params, flat[-1] / 2, backwards)

        results = translator.translate(half_step, state + constants)
        stores = [f"out[{i}] = {value.text};" for i, value in enumerate(results)]
        signature = f"INLINE void {name}(const Vec* y, Vec* out) const {{"
        methods += [signature, *translator.statements(), *stores, "}"]

        def pull_back(*flat: Any, half_step: Any = half_step) -> tuple[Any, ...]:
            *others, by_step = jax.vjp(half_step, *flat[count:])[1](flat[:count])
            return *others, 0.0, by_step  # D_ani comes between them

        cotangent = [Value(f"m[{i}]", True) for i in range(count)]
        results = translator.translate(pull_back, cotangent + state + constants)
        stores = [f"out[{i}] = {value.text};" for i, value in enumerate(results[:count])]
        stores += [f"sum[{i}] += {v.text};" for i, v in enumerate(results[count:]) if v.varies]
        signature = (
            f"INLINE void {name}_back(const Vec* y, const Vec* m, Vec* out, Vec* sum) const {{"
        )
        methods += [signature, *translator.statements(), *stores, "}"]
    sizes = f"FIELDS = {count}, CONSTANTS = {len(names) + 3}, DIFFUSION = {names.index('D')}"
    members = translator.constructor("Reaction(const Vec* p)")
    return "\n".join([f"constexpr int {sizes};", "struct Reaction {", *members, *methods, "};"])
