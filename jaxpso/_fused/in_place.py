"""Updating an array where it lies, if nothing needs its old entries afterwards."""

from collections.abc import Iterator

from jaxpso._fused import nodes
from jaxpso._fused.nodes import Block, Node

Users = dict[Node, list[Node]]


def reuse_memory(copies: list[nodes.Write], users: Users) -> None:
    """Drop every copy whose source can be overwritten, and let its memory be the source's own.

    Args:
        copies: each writes the whole of an array into new `Storage`, which is then updated.
        users: of every node that the program needs.
    """
    for copy in copies:
        source, storage = copy.operands[0].node, copy.target.node
        assert isinstance(storage, nodes.Storage)
        if copy not in users or not _is_made_anew_for(source, copy.block):
            continue
        readers = list(_find_readers(source, copy, users))
        is_given_out = any(view.node is source for view in copy.block.results)
        if is_given_out or not all(_is_over_before(each, storage) for each in readers):
            continue
        storage.reused, storage.readers, storage.after = source, tuple(readers), (source,)
        for user in users[copy]:
            user.after = tuple(each for each in user.after if each is not copy)


def _is_made_anew_for(array: Node, block: Block) -> bool:
    """Whether an array has memory of its own, which is filled again for each pass of a block."""
    if isinstance(array, nodes.Parameter):
        return (
            array.block.repeats and block.parent is array.block and block.owner is array.block.owner
        )
    # The outcome of a branch may be any array that one of its cases could see.
    is_borrowed = isinstance(array, nodes.Output) and isinstance(array.after[0], nodes.Branch)
    return array.block is block and not is_borrowed and not isinstance(array, nodes.Constant)


def _find_readers(source: Node, copy: Node, users: Users) -> Iterator[Node]:
    """Return the other nodes that read an array during a pass of a copy's block."""
    for user in users[source]:
        is_in_a_loops_test = user.block is source.block and user.block is not copy.block
        if user is not copy and user is not copy.block.owner and not is_in_a_loops_test:
            yield user


def _is_over_before(reader: Node, storage: Node) -> bool:
    """Whether a reader can be done with an array before its memory is used again."""
    if isinstance(reader, nodes.Branch):
        return False  # It hands on the array itself, which may then be read at any later time.
    return reader.number < storage.number
