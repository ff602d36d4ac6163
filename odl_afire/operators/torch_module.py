"""The module that `as_torch` returns. This is the only file that imports PyTorch."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import odl
import torch

from .plain_arrays import Layout, Shape, applied, layout_of, shapes_in, transposed

Tensors = tuple[torch.Tensor, ...]


class OperatorModule(torch.nn.Module):
    """An ODL operator, applied to each member of a batch. See `as_torch`."""

    def __init__(self, operator: odl.Operator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Any) -> Any:
        op, layout = self.operator, layout_of(self.operator.domain)
        tensors = _checked(list(_flattened(x, layout)), shapes_in(layout))
        found = (
            _Linear.apply(op, False, *tensors) if _is_matrix(op) else _Smooth.apply(op, *tensors)
        )
        return _nested(iter(found), layout_of(op.range))

    def extra_repr(self) -> str:
        op = self.operator
        return f"{type(op).__name__}: {layout_of(op.domain)} -> {layout_of(op.range)}"

    def __deepcopy__(self, memo: dict) -> "OperatorModule":
        # A copy of a network may share the operator, which nothing here changes.
        return OperatorModule(self.operator)


class _Linear(torch.autograd.Function):
    """A matrix or its transpose. Each is the other's gradient, to any order."""

    @staticmethod
    def forward(ctx: Any, op: odl.Operator, is_transposed: bool, *tensors: torch.Tensor) -> Tensors:
        ctx.op, ctx.is_transposed = op, is_transposed
        if is_transposed:
            return _mapped(partial(transposed, op, None), tensors, [op.range], op.domain)
        return _mapped(partial(applied, op), tensors, [op.domain], op.range)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple:
        return None, None, *_Linear.apply(ctx.op, not ctx.is_transposed, *gradients)


class _Smooth(torch.autograd.Function):
    """A nonlinear operator, which has only a first derivative."""

    @staticmethod
    def forward(ctx: Any, op: odl.Operator, *tensors: torch.Tensor) -> Tensors:
        ctx.op = op
        ctx.save_for_backward(*tensors)
        return _mapped(partial(applied, op), tensors, [op.domain], op.range)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple:
        op, point = ctx.op, ctx.saved_tensors
        if torch.is_grad_enabled():
            raise NotImplementedError(
                f"{type(op).__name__} has no second derivative, which create_graph=True needs"
            )

        def gradient(values: Sequence[np.ndarray]) -> list[np.ndarray]:
            return transposed(op, values[: len(point)], values[len(point) :])

        return None, *_mapped(gradient, (*point, *gradients), [op.domain, op.range], op.domain)


def _is_matrix(op: odl.Operator) -> bool:
    return op.is_linear and hasattr(op.range, "shape")


def _mapped(function: Callable, tensors: Tensors, spaces: list[Any], to: Any) -> Tensors:
    """Call a function on each member of a batch. It takes arrays of `spaces`, one after another."""
    batch = tensors[0].shape[: tensors[0].ndim - len(shapes_in(layout_of(spaces[0]))[0])]
    dtype = torch.promote_types(tensors[0].dtype, torch.float32)  # NumPy has no bfloat16
    given = [tensor.detach().to("cpu", dtype).numpy() for tensor in tensors]
    found = [np.empty((*batch, *shape), given[0].dtype) for shape in shapes_in(layout_of(to))]
    for index in np.ndindex(*batch):
        for whole, part in zip(found, function([each[index] for each in given])):
            whole[index] = part
    return tuple(torch.from_numpy(each).to(tensors[0]) for each in found)


def _flattened(x: Any, layout: Layout) -> Iterator[torch.Tensor]:
    if isinstance(layout, tuple):
        if not (torch.is_tensor(x) and x.is_floating_point()):
            got = x.dtype if torch.is_tensor(x) else type(x).__name__
            raise TypeError(
                f"expected a tensor of floats that ends in the shape {layout}, got {got}"
            )
        yield x
        return
    if not isinstance(x, tuple | list) or len(x) != len(layout):
        raise TypeError(
            f"expected a tuple of {len(layout)}, as the parts differ in shape: {layout}"
        )
    for part, inner in zip(x, layout):
        yield from _flattened(part, inner)


def _checked(tensors: list[torch.Tensor], shapes: list[Shape]) -> list[torch.Tensor]:
    batch = tensors[0].shape[: max(tensors[0].ndim - len(shapes[0]), 0)]
    if any(tensor.shape != (*batch, *shape) for tensor, shape in zip(tensors, shapes)):
        expected, got = (
            " and ".join(map(str, each)) for each in (shapes, [tuple(t.shape) for t in tensors])
        )
        raise ValueError(f"expected the shape {expected} after any axes of one batch, got {got}")
    return tensors


def _nested(tensors: Iterator[torch.Tensor], layout: Layout) -> Any:
    if isinstance(layout, tuple):
        return next(tensors)
    return tuple(_nested(tensors, part) for part in layout)
