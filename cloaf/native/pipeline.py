"""A shorter route through numba's compiler, on which each line of a kernel is optimised and translated once.

numba makes machine code of every helper, and optimises the helper again within each function above it. Here a helper
stays plain LLVM code until it is linked into a kernel. A kernel that another one calls is not linked, but called.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite.binding import ModuleRef
from numba import types
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult
from numba.core.compiler_machinery import PassManager, register_pass

from cloaf.native.lowering import LeanLower
from cloaf.native.signatures import Signature


class LeanCompiler(CompilerBase):
    """numba's compiler without its passes for closures, `with` blocks, dead branches and fused array expressions."""

    def define_pipelines(self) -> list[PassManager]:
        """Return the passes from bytecode to the result, in numba's order."""
        manager = PassManager("cloaf")
        manager.add_pass(untyped_passes.TranslateByteCode)
        manager.add_pass(untyped_passes.FixupArgs)
        manager.add_pass(untyped_passes.IRProcessing)
        manager.add_pass(untyped_passes.GenericRewrites)
        manager.add_pass(untyped_passes.ReconstructSSA)
        manager.add_pass(typed_passes.NopythonTypeInference)
        manager.add_pass(typed_passes.PreLowerStripPhis)
        if self.state.flags.nrt:
            # This marks where each variable dies, which matters only for counting references.
            manager.add_pass(typed_passes.IRLegalization)
        manager.add_pass(_LeanLowering)
        manager.add_pass(typed_passes.NoPythonBackend)
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> CompileResult:
        """Compile a kernel to machine code, or a helper to LLVM code."""
        state = self.state
        is_helper = state.flags.no_cpython_wrapper
        state.flags.no_compile = is_helper
        library_class = _HelperLibrary if is_helper else _KernelLibrary
        state.library = library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with _remembering_operators():
            result = super().compile_extra(function)
        if not is_helper:
            return result
        # numba knows a callee by its entry from Python, so each helper needs a builtin that is its own. Any will do.
        entry_point = object().__dir__
        state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(typed_passes.NativeLowering):
    _name = "cloaf_lowering"
    lowering_class = LeanLower


class _UnoptimisedLibrary(JITCodeLibrary):
    """One function's LLVM code, which is taken in as numba wrote it."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_UnoptimisedLibrary):
    """A helper's code, without that of the helpers that it calls."""

    def finalize(self) -> None:
        """Leave the work to the kernels."""
        self._finalized = True

    def _get_module_for_linking(self) -> ModuleRef:
        """Return the code with all that it calls, which is what a caller that `numba.njit` compiles expects."""
        module = _code_to_link(self).clone()
        for library in _libraries_below(self):
            module.link_in(_code_to_link(library), preserve=True)
        return module


class _KernelLibrary(_UnoptimisedLibrary):
    """A kernel's machine code, with that of all its helpers."""

    callees: dict[str, Signature]
    """The other kernels that it calls, by their symbols."""

    def finalize(self) -> None:
        """Link the helpers, optimise the whole, and make machine code."""
        self._codegen._check_llvm_bugs()
        module = self._final_module
        own_names = {function.name for function in self.get_defined_functions()}
        self.callees = {}
        for library in _libraries_below(self):
            if hasattr(library, "kernel_signature"):
                self.callees[library.kernel_symbol] = library.kernel_signature
            else:
                module.link_in(_code_to_link(library), preserve=True)

        # LLVM drops an internal function once it is inlined everywhere, and else the arguments that it does not use.
        for function in self.get_defined_functions():
            if function.name not in own_names:
                function.linkage = "internal"
        passes, pass_builder = self._codegen._module_pass_manager()
        passes.run(module, pass_builder)
        module.verify()
        self._finalize_final_module()


def _libraries_below(root: JITCodeLibrary) -> list[Any]:
    """Return what a function calls, directly or through helpers, each after its first caller."""
    libraries = list(dict.fromkeys(root._linking_libraries))
    for library in libraries:
        if isinstance(library, _HelperLibrary):  # Any other library holds what it needs.
            libraries += [callee for callee in dict.fromkeys(library._linking_libraries) if callee not in libraries]
    return libraries


def _code_to_link(library: JITCodeLibrary) -> ModuleRef:
    """Return what a library holds, in the form in which only the functions that are called are linked."""
    return JITCodeLibrary._get_module_for_linking(library)


_resolve_call = types.Function.get_call_type
_resolved_operators: dict[tuple[types.Type, ...], Any] = {}


@contextmanager
def _remembering_operators() -> Iterator[None]:
    """Resolve each operator once for the same operands. numba tries dozens of overloads, several times for each use.

    Nobody else's function is compiled meanwhile, because numba's compiler runs under one lock.
    """
    function_type: Any = types.Function
    previous = function_type.get_call_type
    function_type.get_call_type = _resolve_operator_once
    try:
        yield
    finally:
        function_type.get_call_type = previous


def _resolve_operator_once(function: types.Function, context: Any, args: tuple[types.Type, ...], kws: Any) -> Any:
    """Return the signature of a call. That of an operator, such as `+` or indexing, may come from memory."""
    if getattr(function.typing_key, "__module__", None) != "_operator":
        return _resolve_call(function, context, args, kws)
    key = (function, *args)
    if key not in _resolved_operators:
        _resolved_operators[key] = _resolve_call(function, context, args, kws)
    return _resolved_operators[key]
