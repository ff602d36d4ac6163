"""Operators as layers of a PyTorch network. PyTorch is imported only when one is asked for."""

from typing import Any

import odl


def as_torch(op: odl.Operator) -> Any:
    """Return an operator as a ``torch.nn.Module`` without parameters.

    Parameters
    ----------
    op
        Such as a `MultispectralTransform`, a ray transform, `fbp` or `afire_inverse`. For
        gradients it must be linear and have an adjoint, or have a derivative that does.

    Notes
    -----
    Leading axes of a tensor are a batch. A product space is one more axis if its parts have one
    shape, and else a tuple. Gradients are plain ones, without the weights of ODL's inner products.

    The work is done on the CPU in the operator's precision. The result has the dtype and the
    device of the argument, so a tensor on a GPU makes a round trip.
    """
    if not isinstance(op, odl.Operator):
        raise TypeError(f"expected an odl.Operator, got {type(op).__name__}")
    try:
        from .torch_module import OperatorModule
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise ImportError("as_torch needs PyTorch: pip install torch") from error
    return OperatorModule(op)
