"""From LLVM's text to machine code, by llvmlite."""

import functools
from typing import Any, NamedTuple

# The second lets LLVM use AVX-512's whole width where the processor has it.
_ATTRIBUTES = 'attributes #0 = { nounwind "min-legal-vector-width"="512" }'


class Processor(NamedTuple):
    """A kind of machine, as LLVM names it."""

    triple: str
    processor: str = ""
    features: str = ""

    @property
    def architecture(self) -> str:
        """Its instruction set."""
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    @property
    def is_windows(self) -> bool:
        """Whether it has the calling convention and the threads of Windows."""
        return "windows" in self.triple

    @property
    def register_bytes(self) -> int:
        """The size of its vector registers."""
        return 64 if "+avx512f" in self.features else 32 if "+avx" in self.features else 16


@functools.cache
def _load_llvm() -> Any:
    import llvmlite.binding as llvm  # It is slow to import, and a job under XLA does not need it.

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def describe_host() -> Processor:
    """Return the machine that this process runs on."""
    llvm = _load_llvm()
    features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _make_machine(target: Processor) -> Any:
    kind = _load_llvm().Target.from_triple(target.triple)
    return kind.create_target_machine(target.processor, target.features, opt=2, jit=True)


def _make_context() -> Any:
    """Return an LLVM context that reads `ptr`. Under llvmlite 0.44 the usual one does not."""
    llvm = _load_llvm()
    if llvm.llvm_version_info[0] >= 17:
        return llvm.create_context()
    return llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))


def parse(text: str, target: Processor) -> tuple[Any, Any]:
    """Return a module, and LLVM's machine for its target."""
    machine = _make_machine(target)
    module = _load_llvm().parse_assembly(f"{text}\n{_ATTRIBUTES}", _make_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    return module, machine


def link(module: Any, bitcode: bytes, kept: str) -> None:
    """Add a library to a module. What the `kept` function does not call is later dropped."""
    library = _load_llvm().parse_bitcode(bitcode, module._context)
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for function in module.functions:
        if not function.is_declaration and function.name != kept:
            function.linkage = "internal"


def optimise(module: Any, machine: Any) -> None:
    """Simplify a module for a machine."""
    llvm = _load_llvm()
    # The text has its vectors already, so these few passes do as well as all of LLVM's.
    if hasattr(llvm, "create_module_pass_manager"):  # Up to llvmlite 0.44.
        passes = llvm.create_module_pass_manager()
        passes.add_global_dce_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combining_pass()
        passes.add_cfg_simplification_pass()
        passes.run(module)
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def make_assembly(text: str, target: Processor) -> str:
    """Return the machine code for any target, as a person reads it."""
    module, machine = parse(text, target)
    optimise(module, machine)
    return machine.emit_assembly(module)


def make_object(text: str) -> bytes:
    """Return the machine code for this machine, as an object file."""
    module, machine = parse(text, describe_host())
    optimise(module, machine)
    return machine.emit_object(module)


class Library:
    """An object file, which stays in this process's memory for as long as this is referenced."""

    def __init__(self, content: bytes) -> None:
        llvm = _load_llvm()
        self._engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly(""), _make_machine(describe_host())
        )
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        """Return where one of its functions is."""
        return self._engine.get_function_address(function)
