"""The decision function of a kernel rule: a linear score, plus a curved part."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat

from earl_spark.config.rule import POLYNOMIAL_DEGREES
from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.policy.contributions import Attribution
from earl_spark.core.policy.importance import Swaps
from earl_spark.core.policy.kernels import MAX_INPUTS, Kernel
from earl_spark.rules.expression import Expression, Linear, Operator, Term, apply
from earl_spark.rules.forms.base import StoredPart
from earl_spark.rules.forms.linear import LinearFunction, stored_coefficients


@dataclass(frozen=True)
class Curve:
    """A kernel, whose j-th input is (column `order[j]` − `center[j]`) / `scale[j]`."""

    kernel: Kernel
    order: tuple[int, ...]
    center: tuple[float, ...]
    scale: tuple[float, ...]

    @staticmethod
    def on_design(kernel: Kernel) -> Curve:
        """The inputs are the design's columns as they are."""
        inputs = kernel.inputs
        return Curve(kernel, tuple(range(1, inputs + 1)), center=tuple(np.zeros(inputs)), scale=tuple(np.ones(inputs)))

    def inputs(self, x: Design) -> Array:
        return (x.to_array()[:, list(self.order)] - self.center) / self.scale

    def basis_expressions(self) -> Iterator[Expression]:
        """In the order of `Kernel.basis`."""
        inputs = [
            apply(Operator.QUOTIENT, apply(Operator.DIFFERENCE, Term(term), center), scale)
            for term, center, scale in zip(self.order, self.center, self.scale, strict=True)
        ]
        if self.kernel.kind == "polynomial":
            for factors in self.kernel.monomials:
                yield apply(Operator.PRODUCT, *(inputs[index] for index in factors))
            return
        for gamma in self.kernel.parameters:
            for landmark in self.kernel.landmarks:
                gaps = [apply(Operator.DIFFERENCE, z, at) for z, at in zip(inputs, landmark, strict=True)]
                squared_distance = apply(Operator.SUM, *(apply(Operator.SQUARE, gap) for gap in gaps))
                yield apply(Operator.EXP, apply(Operator.PRODUCT, -gamma, squared_distance))

    def to_json(self) -> dict[str, object]:
        return {"kernel": asdict(self.kernel), "order": self.order, "center": self.center, "unit": self.scale}

    @staticmethod
    def from_json(content: object, width: int) -> Curve:
        stored = _StoredCurve.model_validate_json(json.dumps(content))
        kernel = Kernel(stored.kernel.kind, stored.kernel.inputs, stored.kernel.parameters, stored.kernel.landmarks)
        per_input = (stored.order, stored.center, stored.unit, *kernel.landmarks)
        if sorted(stored.order) != list(range(1, width)) or any(len(values) != kernel.inputs for values in per_input):
            raise ValueError("the kernel's inputs are not the rule's terms")
        has_basis = bool(kernel.landmarks) if kernel.kind == "radial" else set(kernel.parameters) <= POLYNOMIAL_DEGREES
        if not has_basis:
            raise ValueError("the kernel has no basis")
        return Curve(kernel, stored.order, stored.center, stored.unit)


@dataclass(frozen=True, eq=False)
class KernelFunction(LinearFunction):
    """`coef` is on the columns, and then on the basis of the `curve`."""

    curve: Curve

    @property
    def width(self) -> int:
        return self.curve.kernel.inputs + 1

    @property
    def on_basis(self) -> Array:
        return self.coef[self.width :]

    @classmethod
    def scores_together(cls, functions: Sequence[Self], x: Design) -> Array:
        coef = np.stack([function.coef for function in functions])
        curve = functions[0].curve
        return x.scores(coef[:, : x.width]) + curve.kernel.scores(curve.inputs(x), coef[:, x.width :])

    def expression(self) -> Expression:
        weighted = zip(self.on_basis.tolist(), self.curve.basis_expressions(), strict=True)
        curved = [apply(Operator.PRODUCT, weight, basis) for weight, basis in weighted if weight]
        return apply(Operator.SUM, Linear(tuple(self.coef[: self.width].tolist())), *curved)

    def in_own_units(self, scaling: Scaling) -> Self:
        terms = scaling.term[1:]
        curve = Curve(
            kernel=self.curve.kernel,
            order=tuple(terms.tolist()),
            center=tuple(scaling.center[terms].tolist()),
            scale=tuple(scaling.scale[terms].tolist()),
        )
        return replace(self, coef=np.append(scaling.in_own_units(self.coef[: self.width]), self.on_basis), curve=curve)

    def swings(self, swaps: Swaps) -> Array:
        return swaps.swings(self.scores)

    def contributions(self, attribution: Attribution) -> Array:
        return attribution.of_any(self.scores)

    def used_sections(self) -> list[bool]:
        """For each of the kernel's parameters, whether any of its basis functions has a coefficient."""
        sections = np.split(self.on_basis, np.cumsum(self.curve.kernel.section_sizes)[:-1])
        return [bool(section.any()) for section in sections]

    def with_sections(self, keep: Sequence[bool]) -> LinearFunction:
        if not any(keep):
            return LinearFunction(self.coef[: self.width])
        kernel, kept = self.curve.kernel.only(keep)
        return KernelFunction(
            np.append(self.coef[: self.width], self.on_basis[kept]), replace(self.curve, kernel=kernel)
        )

    @property
    def size(self) -> int:
        return self.width * (1 + len(self.on_basis))

    def to_json(self) -> dict[str, object]:
        return {"coefficients": self.coef.tolist(), "curve": self.curve.to_json()}

    @classmethod
    def from_json(cls, content: Mapping[str, object], width: int) -> Self:
        others = {key: value for key, value in content.items() if key != "curve"}
        return cls.on_curve(Curve.from_json(content["curve"], width), others)

    @classmethod
    def on_curve(cls, curve: Curve, content: Mapping[str, object]) -> Self:
        """As `from_json`, where the curve is stored apart."""
        return cls(stored_coefficients(content, 1 + curve.kernel.inputs + sum(curve.kernel.section_sizes)), curve)


class _StoredKernel(StoredPart):
    kind: Literal["polynomial", "radial"]
    inputs: int = Field(ge=1, le=MAX_INPUTS)
    parameters: tuple[PositiveFloat, ...] = Field(min_length=1)
    landmarks: tuple[tuple[float, ...], ...]


class _StoredCurve(StoredPart):
    kernel: _StoredKernel
    order: tuple[int, ...]
    center: tuple[float, ...]
    unit: tuple[PositiveFloat, ...]
