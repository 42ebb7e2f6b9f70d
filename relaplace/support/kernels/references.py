"""Ways for a kernel to reach what is large without a copy of it, which would be slow to compile.

Numba optimises each function together with all that it calls, and passes a tuple as all its
members' words.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from relaplace.support.kernels.jit import types

Members = TypeVar("Members")

_compiled: dict[Any, tuple[int, Any]] = {}


def _entries(function: Any, arguments: tuple[Any, ...]) -> tuple[int, Any]:
    if function not in _compiled:
        entry = function.compile(signature := tuple(map(numba.typeof, arguments)))
        own = function.overloads[signature]
        _compiled[function] = own.library.get_pointer_to_function(own.fndesc.llvm_func_name), entry
    return _compiled[function]


def address_of(function: Any, *arguments: Any) -> int:
    """That of a kernel, for arguments of the one set of types that it is ever given."""
    return _entries(function, arguments)[0]


def call_directly(function: Any, *arguments: Any) -> Any:
    """Call such a kernel without looking at the types, which is slow for many arrays."""
    return _entries(function, arguments)[1](*arguments)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"relaplace_reference({target})")

    def member(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Member(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.member(name)


@lower_getattr_generic(_Reference)
def _member(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    return address if isinstance(kind.member(name), _Reference) else builder.load(address)


@intrinsic
def _reference(typing_context: Any, members: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(members)(members), generate


# reference(members) stands for a named tuple as one word, until the kernel that made it returns.
reference: Callable[[Members], Members] = cast(Any, _reference)


@intrinsic
def _call_at(typing_context: Any, address: Any, result: Any, *arguments: Any) -> Any:
    given = [types.unliteral(each) for each in arguments]
    wanted = [getattr(each, "target", each) for each in given]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = context.call_conv.get_function_type(signature.return_type, wanted)
        target = builder.inttoptr(values[0], prototype.as_pointer())
        pairs = zip(given, cgutils.unpack_tuple(builder, values[2]), strict=True)
        whole = [builder.load(x) if isinstance(kind, _Reference) else x for kind, x in pairs]
        return context.call_conv.call_function(
            builder, target, signature.return_type, wanted, whole
        )[1]

    result = types.unliteral(result)
    return result(types.int64, result, types.StarArgTuple.from_types(given)), generate


# call_at(address, like, *arguments) calls a kernel from another. The result has the type of `like`,
# and a reference is passed as its tuple. Nothing checks the types, and no error can pass.
call_at: Callable[..., Any] = cast(Any, _call_at)
