"""Has numba optimise each function once, and turn it into machine code once.

Left to itself, numba copies a callee into each of its callers, and optimises and emits it again at
every level. Here a helper stays unoptimised until a unit takes it in. A unit has machine code of
its own, which other units call by its symbol. A plain `numba.njit` function can call neither.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class Callee(NamedTuple):
    """A unit, as the code that was compiled to call it knows it."""

    module: str
    name: str
    argument_types: tuple[Any, ...]
    symbol: str

    def provide(self) -> None:
        """Load or compile the unit. Another process may have given it another symbol."""
        dispatcher = getattr(import_module(self.module), self.name)
        dispatcher.compile(self.argument_types)
        unit = dispatcher.overloads[self.argument_types]
        llvm.add_symbol(self.symbol, unit.library.get_pointer_to_function(unit.fndesc.mangled_name))


def mark_as_unit(result: Any) -> Any:
    """Have later callers of this compiled or loaded code call it, and not copy it."""
    own = result.fndesc
    result.library.unit = Callee(own.modname, own.qualname, result.signature.args, own.mangled_name)
    result.library._shared_module = llvm.parse_assembly("")  # There is nothing to copy.
    return result


class _HelperLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Holds a helper's code as it was written out. It has no address and no environment."""

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def get_pointer_to_function(self, name: str) -> int:
        self._finalized = True
        return 0

    @property
    def codegen(self) -> Any:
        return self if self._finalized else self._codegen

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _UnitLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def finalize(self) -> None:
        module, needed = self._final_module, dict.fromkeys(_needed_by(self))
        self._exported = {each.name for each in module.functions if not each.is_declaration}
        self.callees = [each.unit for each in needed if hasattr(each, "unit")]
        self._linking_libraries = []
        for library in needed:
            if isinstance(library, _HelperLibrary):
                module.link_in(library._final_module, preserve=True)
            elif not hasattr(library, "unit"):
                self._linking_libraries.append(library)
        # LLVM can then drop the arguments that a helper does not use.
        for function in module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = llvm.Linkage.internal
        super().finalize()

    def serialize_using_object_code(self) -> Any:
        """Store only the symbols beside the machine code, since the rest would be slow to parse."""
        stubs = (f'define void @"{name}"() {{ ret void }}' for name in self._exported)
        symbols = llvm.parse_assembly("\n".join(stubs)).as_bitcode()
        return self.name, "object", (self._get_compiled_object(), symbols)

    def _verify_declare_only_symbols(self) -> None:
        """The callees are only declared, on purpose."""


def _needed_by(library: Any) -> Iterator[Any]:
    for each in dict.fromkeys(library._linking_libraries):
        yield each
        if isinstance(each, _HelperLibrary):
            yield from _needed_by(each)


class HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class UnitCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnitLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return mark_as_unit(super().compile_extra(function))
