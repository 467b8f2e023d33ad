"""The integer neighbours of a point: one variable, or two, changed by one."""

import jax
import jax.numpy as jnp


def neighbour_count(integers: int) -> int:
    """Two for each variable, and four for each pair."""
    return 2 * integers**2


def _neighbour(index: jax.Array, integers: int) -> jax.Array:
    """The change with this index. The single changes come first."""
    index %= neighbour_count(integers)
    sign, first, gap = 1 - 2 * (index % 2), index // 2 % integers, index // (2 * integers)
    second = (first + gap) % integers
    # Each pair comes up twice: once to move together, and once to move apart.
    other_sign = sign * jnp.sign(second - first)
    place = jnp.arange(integers)
    return (sign * (place == first) + other_sign * (place == second)).astype(float)


def next_neighbour(
    index: jax.Array, stop: jax.Array, room_below: jax.Array, room_above: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The first index from `index` up to `stop` whose change stays in bounds, and that change."""
    integers = len(room_below)

    def leaves_the_box(index: jax.Array) -> jax.Array:
        change = _neighbour(index, integers)
        return (index < stop) & ((change > room_above) | (-change > room_below)).any()

    index = jax.lax.while_loop(leaves_the_box, lambda index: index + 1, index)
    return index, _neighbour(index, integers)
