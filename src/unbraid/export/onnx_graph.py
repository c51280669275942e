"""Prints a program as an ONNX graph in double precision, with a row for each point."""

import json
from typing import Any

import numpy as np

from unbraid._version import __version__
from unbraid.errors import missing_extra
from unbraid.export.code import Exported, ExportOptions, describe_function
from unbraid.export.lower import ModelProgram
from unbraid.model.curve import Curve
from unbraid.model.forms import FORMS
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    PolynomialStep,
    Step,
    TransformStep,
)
from unbraid.model.tracing import trace, trace_sum

try:
    import onnx
except ImportError as error:
    raise missing_extra("ONNX", "onnx") from error

_OPERATOR_SET = onnx.helper.make_opsetid("", 13)
_OPERATORS = {"+": "Add", "-": "Sub", "*": "Mul", "/": "Div", "negative": "Neg"}
# The operations that ONNX lacks, or that not every release of its runtime has in double precision.
_SUBSTITUTES = {
    "log1p": lambda m, z: m.log(z + 1),
    "cos": lambda m, z: 1 - 2 * m.pow(m.sin(z / 2), 2),
    "arcsin": lambda m, z: 2 * m.arctan(z / (1 + m.pow((1 - z) * (1 + z), 0.5))),
}


def write(program: ModelProgram, options: ExportOptions) -> Exported:
    """Return a graph from `u` to `y`, or from `state` and `u` to `next_state` and `y`."""
    graph, feedback, signals = _Graph(), program.feedback, program.feedback or program.function
    names = {"inputs": signals.inputs, "outputs": signals.outputs}
    inputs, outputs = {"u": len(signals.inputs)}, {"y": len(signals.outputs)}
    if feedback is None:
        graph.node("Identity", graph.function(program, "u"), output="y")
    else:
        size, names["state"] = len(feedback.state_indices), tuple(feedback.state_labels)
        inputs, outputs = {"state": size, **inputs}, {"next_state": size, **outputs}
        arguments = graph.columns(graph.joined("state", "u"), feedback.argument_indices)
        pool = graph.joined("state", "u", graph.function(program, arguments))
        graph.node("Identity", graph.columns(pool, feedback.state_indices), output="next_state")
        graph.node("Identity", graph.columns(pool, feedback.output_indices), output="y")
    tensors = _declarations(inputs), _declarations(outputs)
    model = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, options.name, *tensors, graph.constants),
        opset_imports=[_OPERATOR_SET],
        ir_version=onnx.helper.find_min_ir_version_for([_OPERATOR_SET]),
        producer_name="unbraid",
        producer_version=__version__,
        doc_string="\n".join(describe_function(program.function, json.dumps, 0)),
    )
    onnx.helper.set_model_props(model, {key: json.dumps(own) for key, own in names.items()})
    return Exported(onnx.printer.to_text(model), model.SerializeToString())


def _declarations(sizes: dict[str, int]) -> list[Any]:
    declare, double = onnx.helper.make_tensor_value_info, onnx.TensorProto.DOUBLE
    return [declare(name, double, ["N", size]) for name, size in sizes.items()]


class _Graph:
    """Collects nodes and constants. Each method adds some, and returns the name of a tensor."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def function(self, program: ModelProgram, points: str) -> str:
        """Add the program's steps, applied to the tensor `points`."""
        tensors = {"u": points}
        for step in program.steps:
            # A step without entries adds nothing to any later one.
            if step.size:
                tensors[step.name] = self._step(step, tensors)
        return tensors[program.result]

    def node(self, operator: str, *operands: Any, output: str = "", **attributes: Any) -> str:
        """Add an operator, whose operands are names of tensors or else arrays of numbers."""
        names = [x if isinstance(x, str) else self._constant(x) for x in operands]
        output = output or f"{operator.lower()}{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(operator, names, [output], **attributes))
        return output

    def columns(self, tensor: str, indices: Any) -> str:
        return self.node("Gather", tensor, np.array(indices, dtype=np.int64), axis=1)

    def joined(self, *tensors: str) -> str:
        return self.node("Concat", *tensors, axis=1)

    def _constant(self, numbers: Any) -> str:
        name = f"constant{len(self.constants)}"
        self.constants.append(onnx.numpy_helper.from_array(np.asarray(numbers), name))
        return name

    def _filled(self, tensor: str, value: float) -> str:
        """Add one column of this value, with as many rows as the tensor has."""
        rows = self.node("Gather", self.node("Shape", tensor), np.array([0], dtype=np.int64))
        shape = self.node("Concat", rows, np.array([1], dtype=np.int64), axis=0)
        return self.node("Expand", value, shape)

    def _step(self, step: Step, tensors: dict[str, str]) -> str:
        if isinstance(step, AffineStep):
            total = self._filled(tensors["u"], 0.0)
            for term in step.terms:
                if term.factor.size:
                    product = self.node("MatMul", tensors[term.source], term.factor)
                    total = self.node("Add", total, product)
            return self.node(
                "Add", total, step.offset.array if step.offset else np.zeros(step.size)
            )
        x = tensors[step.sources[0]]
        if isinstance(step, PolynomialStep):
            factors, owners, coefficients = step.term_list()
            x = self.joined(x, self._filled(x, 1.0))
            terms = self.columns(x, factors[:, 0])
            for indices in factors.T[1:]:
                terms = self.node("Mul", terms, self.columns(x, indices))
            return self.node("MatMul", terms, coefficients[:, None] * np.eye(step.size)[owners])
        if isinstance(step, ExpressionStep):
            entries, zeros = [self.columns(x, [k]) for k in range(step.width)], self._filled(x, 0.0)
            values = (trace_sum(terms, entries, self._operation) for terms in step.sums)
            return self.joined(*(self.node("Add", zeros, value) for value in values))
        entries = [self.columns(x, [k]) for k in range(step.size)]
        if isinstance(step, CurveStep):
            entries = list(map(self._curve, step.curves, entries))
        elif isinstance(step, TransformStep):
            form = FORMS[step.form]
            for k in step.columns.tolist():
                z = entries[k]
                if form.needs_positive_argument:
                    z = self.node("Where", self.node("Greater", z, 0.0), z, np.nan)
                entries[k] = trace(lambda m, z: form.value(m, z, None), z, self._operation)
        return self.joined(*entries)

    def _curve(self, curve: Curve, x: str) -> str:
        origin, width, table, term = curve
        t, powers = self.node("Div", self.node("Sub", x, origin), width), list(table[0])
        if len(table) > 1:
            t = self.node("Add", t, 1.0)
            # The comparison sends NaN to the first piece too, so the index is always valid.
            inside = self.node("Where", self.node("Greater", t, 0.0), t, 0.0)
            inside = self.node("Min", inside, len(table) - 1.0)
            piece = self.node("Cast", inside, to=onnx.TensorProto.INT64)
            t = self.node("Sub", t, self.node("Cast", piece, to=onnx.TensorProto.DOUBLE))
            powers = [self.node("Gather", column, piece) for column in table.T]
        total = self._filled(x, 0.0)
        for coefficient in reversed(powers):
            total = self.node("Add", self.node("Mul", total, t), coefficient)
        if term is None:
            return total
        value = trace(lambda m, x: term.value(m, term.argument(x)), x, self._operation)
        return self.node("Add", total, value)

    def _operation(self, operation: str, *operands: Any) -> str:
        """Add one operation of an elementary function."""
        if operation == "number":
            return self._constant(*operands)
        if operation in _SUBSTITUTES:
            return trace(_SUBSTITUTES[operation], operands[0], self._operation)
        if operation == "arctan":
            return self._arctangent(*operands)
        return self.node(_OPERATORS.get(operation, operation.capitalize()), *operands)

    def _arctangent(self, z: str) -> str:
        """Add an arctangent in single precision, and a Newton step that triples its digits."""
        single = self.node("Atan", self.node("Cast", z, to=onnx.TensorProto.FLOAT))
        angle = self.node("Cast", single, to=onnx.TensorProto.DOUBLE)
        # The bound keeps an infinite argument from giving NaN, and changes no digit of the angle.
        z = self.node("Clip", z, -1e30, 1e30)
        sine, cosine = self._operation("sin", angle), self._operation("cos", angle)
        above = self.node("Sub", self.node("Mul", z, cosine), sine)
        below = self.node("Add", self.node("Mul", z, sine), cosine)
        return self.node("Add", angle, self.node("Div", above, below))
