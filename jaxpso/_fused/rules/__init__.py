"""The primitives that become nodes. A rule takes an `Equation`, and returns its outputs' views."""

from jaxpso._fused.rules import arithmetic, calls, control, indexing, layout, reductions

RULES = {
    **arithmetic.RULES,
    **calls.RULES,
    **control.RULES,
    **indexing.RULES,
    **layout.RULES,
    **reductions.RULES,
}
