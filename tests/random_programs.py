"""Random JAX programs whose results do not depend on rounding, so that compilers can be compared.

Every float that is computed on is a small whole number, an infinity or NaN. So sums are exact in
any order, and no comparison can go another way. What must round, such as a logarithm, is only
given out, and is compared within a tolerance.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

LENGTHS = 0, 1, 1, 2, 2, 3, 3, 4, 5, 7, 8, 9, 13, 16, 19, 35, 50
MOST_ENTRIES = 3000
MOST_DEPTH = 3
STEPS = []


def step(weight=1):
    """Register a way to extend a program, which is chosen in proportion to its weight."""
    return lambda function: STEPS.extend([function] * weight) or function


def small(x):
    """Whole numbers brought back near zero, with any infinity or NaN kept."""
    return jnp.where(abs(x) < np.inf, lax.rem(x, x.dtype.type(31)), x) if kind(x) == "f" else x


def plain(x):
    """The same numbers, with one kind of zero and one kind of NaN."""
    return jnp.where(x == 0, 0, jnp.where(x != x, np.nan, x)) if kind(x) == "f" else x


def kind(x):
    return x.dtype.kind


class Builder:
    """A program as it is being traced.

    Attributes:
        values: the exact arrays that later steps may read.
        rounded: arrays that are only given out.
    """

    def __init__(self, seed, values=(), depth=0):
        self.random = np.random.default_rng(seed)
        self.values, self.rounded, self.depth = list(values), [], depth

    def one_of(self, *options):
        return options[self.random.integers(len(options))]

    def number(self, low, high):
        return int(self.random.integers(low, high + 1))

    def some_of(self, count):
        return tuple(np.flatnonzero(self.random.random(count) < 0.5).tolist())

    def shape(self, least_rank=0):
        while True:
            shape = tuple(self.one_of(*LENGTHS) for _ in range(self.number(least_rank, 3)))
            if math.prod(shape) <= MOST_ENTRIES:
                return shape

    def dtype(self, kinds="fiub"):
        names = "float64 float64 float64 float32 int64 int32 int32 int8 uint64 uint32 uint16 bool"
        types = [np.dtype(name) for name in names.split() if np.dtype(name).kind in kinds]
        return jax.dtypes.canonicalize_dtype(self.one_of(*types))

    def array(self, shape, dtype):
        """Random numbers in NumPy, some of which are at the edges of their type."""
        if dtype.kind == "b":
            return np.asarray(self.random.random(shape) < 0.5)
        usual = self.random.integers(-9, 40 if dtype.kind != "f" else 10, shape).astype(dtype)
        if dtype.kind == "f":
            edges = np.array([np.nan, np.inf, -np.inf], dtype)
        else:
            edges = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max, 0], dtype)
        is_edge = self.random.random(shape) < self.one_of(0, 0, 0.02, 0.2)
        return np.where(is_edge, self.random.choice(edges, shape), usual)

    def pick(self, kinds="fiub", least_rank=0, may_be_empty=True):
        """An earlier value of these kinds, and most likely a recent one."""
        fitting = [x for x in self.values if kind(x) in kinds and x.ndim >= least_rank]
        fitting = [x for x in fitting if x.size or may_be_empty]
        if fitting:
            return fitting[-min(self.random.geometric(0.35), len(fitting))]
        shape = tuple(max(length, 1) for length in self.shape(least_rank))
        return self.like(shape, self.dtype(kinds))

    def like(self, shape, dtype):
        """A value of this shape and type, made from an earlier one where that is possible."""
        dtype, size = np.dtype(dtype), math.prod(shape)
        same = [x for x in self.values if x.shape == shape and x.dtype == dtype]
        if same and self.random.random() < 0.7:
            return self.one_of(*same[-4:])
        sources = [x for x in self.values if x.size]
        if not sources or self.random.random() < 0.15:
            return jnp.asarray(self.array(self.one_of(shape, ()), dtype)) * jnp.ones(shape, dtype)
        source = convert(self.one_of(*sources[-6:]), dtype)
        if shape and self.random.random() < 0.3:  # It is broadcast along some axes.
            part = tuple(self.one_of(1, length) for length in shape)
            return jnp.broadcast_to(jnp.resize(source, part), shape)
        if self.random.random() < 0.3:
            return jnp.resize(source, shape[::-1]).T
        return jnp.resize(source, shape) if size else jnp.zeros(shape, dtype)

    def index(self, shape=(), length=4):
        """Indices, of which some are out of range on either side."""
        found = self.like(shape, self.one_of(np.int32, jax.dtypes.canonicalize_dtype(int)))
        return found if self.random.random() < 0.2 else found % (length + 3) - 1

    def extend(self, steps):
        for _ in range(steps):
            made = self.one_of(*STEPS)(self)
            self.values += [x for x in jax.tree.leaves(made) if x.size <= MOST_ENTRIES]

    def inner(self, outputs):
        """A random function for a loop or a branch. It gives arrays like these `outputs`."""
        seed, outer = self.number(0, 2**31), self.values[-4:]

        def function(*inputs):
            builder = Builder(seed, [*outer, *jax.tree.leaves(inputs)], self.depth + 1)
            builder.extend(builder.number(0, 4))
            return [builder.like(each.shape, each.dtype) for each in outputs]

        return function


def convert(x, dtype):
    if kind(x) in "iu" and dtype.kind == "f":
        x = lax.rem(x, x.dtype.type(31))
    return x.astype(dtype)


@step(5)
def arithmetic(b):
    x = b.pick("fiu")
    operation = b.one_of(lax.add, lax.sub, lax.mul, lax.max, lax.min)
    return small(operation(x, b.like(x.shape, x.dtype)))


@step(2)
def of_one_number(b):
    x = b.pick("fi")
    cube = functools.partial(lax.integer_pow, y=b.number(0, 3))
    return small(b.one_of(lax.neg, lax.abs, lax.sign, lax.square, cube, jnp.copy)(x))


@step()
def rounding(b):
    to_even = functools.partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN)
    return b.one_of(lax.floor, lax.ceil, lax.round, to_even, lax.is_finite)(b.pick("f") / 4)


@step(2)
def of_whole_numbers(b):
    x = b.pick("iu")
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    operation = b.one_of(lax.div, lax.rem, *shifts, lambda x, y: lax.population_count(x))
    y = b.like(x.shape, x.dtype)
    # XLA has no one value for 0 / 0: it is 1 wherever XLA sees that the operands are the same.
    return operation(x, jnp.where(x | y == 0, jnp.ones_like(y), y))


@step()
def logic(b):
    x = b.pick("iub")
    operation = b.one_of(lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lambda x, y: ~x)
    return operation(x, b.like(x.shape, x.dtype))


@step(2)
def comparison(b):
    x = b.pick()
    return b.one_of(lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)(x, b.like(x.shape, x.dtype))


@step(2)
def choice(b):
    x = b.pick()
    shape = b.one_of(x.shape, ())
    others = [b.like(x.shape, x.dtype) for _ in range(2)]
    if kind(x) != "b" and b.number(0, 3) == 0:
        return lax.clamp(others[0], x, others[1]) if x.ndim else None  # JAX's rule for vmap fails.
    if b.number(0, 2) == 0:
        return lax.select_n(b.like(shape, np.int32) % 3, x, *others)
    return lax.select_n(b.like(shape, bool), x, others[0])


@step()
def conversion(b):
    x = b.pick()
    if kind(x) == "f" and b.number(0, 1):
        finite = jnp.where(x == x, plain(x), 1)
        return lax.bitcast_convert_type(finite, np.dtype(f"int{8 * x.dtype.itemsize}"))
    return convert(x, b.dtype())


@step(2)
def with_rounding(b):
    names = """exp exp2 expm1 log log1p tanh logistic sqrt rsqrt cbrt sin cos tan asin acos atan
        sinh cosh asinh acosh atanh erf erfc erf_inv lgamma"""
    x = plain(b.pick("f")) / 8
    if b.number(0, 3):
        b.rounded.append(getattr(lax, b.one_of(*names.split()))(x))
    else:
        y = plain(b.like(x.shape, x.dtype)) / 2
        b.rounded.append(b.one_of(lax.div, lax.pow, lax.atan2, lax.rem)(x, y))
        b.rounded.append(x ** b.one_of(-2.0, -1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 1.5))
        b.rounded.append(lax.nextafter(abs(x) + 1, y))


@step(4)
def layout(b):
    x = b.pick()
    which = b.number(0, 5)
    if which == 0:
        return x.transpose(b.random.permutation(x.ndim).tolist())
    if which == 1:
        return lax.rev(x, b.some_of(x.ndim))
    if which == 2:
        return x.reshape(b.one_of((x.size,), x.shape[::-1], (1, *x.shape), (x.size, 1)))
    if which == 3 and x.ndim < 4:
        axis = b.number(0, x.ndim)
        shape = (*x.shape[:axis], b.one_of(*LENGTHS[:10]), *x.shape[axis:])
        return jnp.broadcast_to(jnp.expand_dims(x, axis), shape)
    if which == 4:
        return jnp.tile(x, [b.number(1, 2) for _ in x.shape])
    return jnp.squeeze(x)


@step(2)
def part(b):
    x = b.pick(least_rank=1)
    if b.number(0, 3) == 0:
        axis = b.number(0, x.ndim - 1)
        if 0 < x.shape[axis] < 5:
            return jnp.unstack(x, axis=axis)
        return jnp.split(x, [b.number(0, x.shape[axis])], axis)
    starts = [b.number(0, length // 2) for length in x.shape]
    stops = [b.number(length // 2, length) for length in x.shape]
    return lax.slice(x, starts, stops, [b.one_of(1, 1, 2, 3) for _ in x.shape])


@step(2)
def joining(b):
    x = b.pick()
    if not x.ndim or (x.ndim < 4 and b.number(0, 2) == 0):
        return jnp.stack([x, b.like(x.shape, x.dtype)], b.number(0, x.ndim))
    axis = b.number(0, x.ndim - 1)
    shapes = [(*x.shape[:axis], b.one_of(*LENGTHS[:10]), *x.shape[axis + 1 :]) for _ in range(2)]
    return lax.concatenate([b.like(shapes[0], x.dtype), x, b.like(shapes[1], x.dtype)], axis)


@step()
def padding(b):
    x = b.pick()
    config = [(b.number(-(n // 2), 2), b.number(-(n // 2), 2), b.one_of(0, 0, 1)) for n in x.shape]
    return lax.pad(x, b.like((), x.dtype), config)


@step()
def counting(b):
    shape = b.shape(1)
    return lax.broadcasted_iota(b.dtype("fiu"), shape, b.number(0, len(shape) - 1))


@step(3)
def window(b):
    x = b.pick(least_rank=1)
    sizes = tuple(b.one_of(length, min(length, 1), b.number(0, length)) for length in x.shape)
    starts = [b.index((), length).astype(np.int32) for length in x.shape]
    options = {"allow_negative_indices": b.one_of(True, False)}
    if b.number(0, 1):
        return lax.dynamic_slice(x, starts, sizes, **options)
    return lax.dynamic_update_slice(x, b.like(sizes, x.dtype), starts, **options)


def _indexed(b, x):
    """A random index into an array, as NumPy writes one."""
    shape = b.one_of((), (b.one_of(*LENGTHS),), (2, 3))
    entries = [b.one_of(slice(None), slice(1, None), b.index(shape, length)) for length in x.shape]
    return x.at[tuple(entries)]


@step(2)
def gathering(b):
    x, mode = b.pick(least_rank=1, may_be_empty=False), b.one_of("clip", "fill")
    if b.number(0, 2):
        return _indexed(b, x).get(mode=mode)
    axis = b.number(0, x.ndim - 1)
    places = b.index((*x.shape[:axis], b.number(0, 4), *x.shape[axis + 1 :]), x.shape[axis])
    return jnp.take_along_axis(x, places, axis, mode=mode)


@step(2)
def scattering(b):
    x, mode = b.pick("fiu", 1, may_be_empty=False), b.one_of("clip", "drop")
    at = _indexed(b, x)
    shape = jax.eval_shape(lambda: at.get(mode="clip")).shape
    if math.prod(shape) > MOST_ENTRIES:
        return None
    name = b.one_of("add", "subtract", "min", "max", "set", "multiply")
    if name == "set":  # Of two writes to one place either may win, so all are the same.
        return at.set(b.like((), x.dtype), mode=mode)
    updates = b.like(shape, x.dtype)
    return small(getattr(at, name)(jnp.sign(updates) if name == "multiply" else updates, mode=mode))


@step(4)
def reduction(b):
    x = b.pick()
    axes = b.some_of(x.ndim)
    options = [lax.reduce_and, lax.reduce_or, lax.reduce_xor] * (kind(x) != "f")
    if kind(x) != "b":
        options += [lax.reduce_sum, lambda x, axes: lax.reduce_prod(jnp.sign(x), axes)]
    if x.size:
        options += [lax.reduce_max, lax.reduce_min]
    return small(b.one_of(*options)(x, axes))


@step()
def reduction_of_pairs(b):
    x = b.pick("i")

    def least(first, second):
        is_first = (first[0] < second[0]) | ((first[0] == second[0]) & (first[1] < second[1]))
        return tuple(lax.select(is_first, *pair) for pair in zip(first, second, strict=True))

    largest = x.dtype.type(np.iinfo(x.dtype).max)
    return lax.reduce((x, b.like(x.shape, x.dtype)), (largest, largest), least, b.some_of(x.ndim))


@step(3)
def product(b):
    dtype = b.dtype("ffi")
    lengths = {letter: b.one_of(*LENGTHS) for letter in "ijk"} | {"n": b.number(1, 3)}
    formula = b.one_of(
        *("ij,jk->ik", "ij,kj->ik", "ji,jk->ik", "ji,kj->ki", "ij,j->i", "i,ij->j", "i,i->"),
        *("i,j->ij", "nij,njk->nik", "ijn,njk->ikn", "ij,ij->i", "nij,ijk->nk"),
    )
    shapes = [tuple(map(lengths.get, word)) for word in formula.split("->")[0].split(",")]
    if max(map(math.prod, shapes)) > MOST_ENTRIES:
        return None
    return small(jnp.einsum(formula, *(b.like(shape, dtype) for shape in shapes)))


@step()
def accumulation(b):
    x = b.pick("fiu", 1)
    operation = b.one_of(lax.cumsum, lax.cummax, lax.cummin, lax.cumprod)
    x = jnp.sign(x) if operation is lax.cumprod else x
    return small(operation(x, b.number(0, x.ndim - 1), b.one_of(True, False)))


@step(2)
def ordering(b):
    x = b.pick("fiu", 1, may_be_empty=False)
    x = b.like((b.number(401, 1100),), x.dtype) if b.number(0, 7) == 0 else x
    axis, which = b.number(0, x.ndim - 1), b.number(0, 3)
    if which == 0:
        return b.one_of(jnp.argmin, jnp.argmax)(x, axis)
    if which == 1:
        return lax.top_k(plain(x), b.number(0, x.shape[-1]))
    if which == 2:
        method = b.one_of("scan", "compare_all", "sort")
        wanted = b.like((b.number(0, 9),), x.dtype)
        side = b.one_of("left", "right")
        return jnp.searchsorted(jnp.sort(x.ravel()), wanted, side, method=method)
    others = [b.like(x.shape, b.dtype()) for _ in range(2)]
    return lax.sort([x, *others], axis, num_keys=b.number(1, 2))


@step()
def linear_algebra(b):
    size, batch = b.one_of(*LENGTHS[1:]), b.one_of((), (), (2,))
    dtype = b.dtype("f")
    noise = jnp.nan_to_num(b.like((*batch, size, size), dtype), posinf=1, neginf=1)
    matrix = noise / (64 * size) + np.eye(size, dtype=dtype)
    right = jnp.nan_to_num(b.like((*batch, size, b.number(1, 9)), dtype), posinf=1, neginf=1) / 32
    which = b.number(0, 3)
    if which == 3:
        # The values lie far apart, so that rounding hardly moves the vectors.
        matrix = (matrix * np.linspace(1, 2, size, dtype=dtype))[..., :5, :5]
        part = matrix[..., : b.number(1, 5), : b.number(1, 5)]
        is_full = b.one_of(True, False)
        b.rounded += [
            lax.linalg.eigh(matrix, lower=is_full)[1],
            *lax.linalg.qr(part, full_matrices=is_full),
        ]
        b.rounded += [jnp.linalg.pinv(part), jnp.linalg.svd(part, is_full, compute_uv=False)]
    elif which == 0:
        b.rounded.append(jnp.linalg.cholesky(b.one_of(1, 1, -1) * matrix))
    elif which == 1:
        b.rounded.append(jnp.linalg.solve(matrix[..., b.random.permutation(size), :], right))
    else:
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        options = {name: b.one_of(True, False) for name in names}
        right = right if options["left_side"] else right.mT
        b.rounded.append(lax.linalg.triangular_solve(matrix, right, **options))


@step()
def random_numbers(b):
    key = jax.random.fold_in(jax.random.key(b.like((), np.int32)), b.like((), np.uint32))
    keys = jax.random.split(key, b.number(1, 3))
    key, shape = keys[b.index((), len(keys))], b.shape()
    b.rounded.append(jax.random.normal(key, shape, b.dtype("f")))
    order = jax.random.permutation(key, b.number(1, 9))
    words = jax.lax.scan(lambda key, _: tuple(jax.random.split(key)), key, length=2)[1]
    return jax.random.bits(key, shape, b.dtype("u")), order, jax.random.key_data(words)


def nested(function):
    """A step that holds a program of its own, and is given some arrays to carry through that."""

    def limited(b):
        if b.depth < MOST_DEPTH:
            return function(b, [b.pick() for _ in range(b.number(1, 3))])
        return None

    return limited


@step(2)
@nested
def branching(b, state):
    cases = [b.inner(state) for _ in range(b.number(1, 3))]
    return lax.switch(b.index((), len(cases)).astype(np.int32), cases, *state)


@step(2)
@nested
def looping(b, state):
    body, test = b.inner(state), b.inner([np.zeros(9, bool)])

    def loop(count):
        def goes_on(carry):
            return (carry[0] < count) & test(carry[1])[0].any()

        return lax.while_loop(goes_on, lambda carry: (carry[0] + 1, body(carry[1])), (0, state))

    if b.number(0, 4):
        return loop(b.like((), np.int32) % 5)
    return jax.vmap(loop)(b.like((2,), np.int32) % 5)


@step(2)
@nested
def scanning(b, state):
    length, given_out = b.number(0, 4), b.pick()
    body = b.inner([*state, given_out])

    def once(carry, row):
        *carry, out = body(carry, row)
        return carry, out

    rows = b.like((length, b.one_of(*LENGTHS)), b.dtype())
    return lax.scan(once, state, rows, reverse=b.one_of(True, False))


@step()
@nested
def calling(b, state):
    wrap = b.one_of(jax.jit, jax.checkpoint, lambda f: lambda x: lax.optimization_barrier(f(x)))
    return lax.stop_gradient(wrap(b.inner(state))(state))


def random_program(seed):
    """A closed jaxpr, and inputs for it. It gives the exact arrays first; and their number."""
    outer = Builder((seed, 0))
    inputs = [outer.array(outer.shape(), outer.dtype()) for _ in range(outer.number(1, 4))]

    def program(*inputs):
        builder = Builder((seed, 1), inputs)
        builder.extend(builder.number(3, 16))
        # What is not given out may be fused into its readers, or have its memory used again.
        exact = [x for x in builder.values[:-1] if builder.number(0, 2) == 0] + builder.values[-1:]
        return exact, builder.rounded

    traced, (exact, _) = jax.make_jaxpr(program, return_shape=True)(*inputs)
    return traced, inputs, len(exact)


def assert_same(found, expected, exact, seed):
    for place, pair in enumerate(zip(found, expected, strict=True)):
        where = f"output {place} of program {seed}"
        if place < exact:
            np.testing.assert_array_equal(*pair, where, strict=True)
        else:
            tolerance = 200 * np.finfo(pair[0].dtype).eps
            np.testing.assert_allclose(*pair, tolerance, tolerance, err_msg=where)
