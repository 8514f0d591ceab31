"""Every small edit of a JSON document."""

VALUES = [None, True, -1, 0, 7, 2.5, 1e400, "", "text", [], [0], ["a", "b"], {}, {"type": "array"}]
VALUES += [{"type": "tuple", "items": []}, {"type": "dict", "items": []}]


def edits(node, where=""):
    """Pairs of a description and a changed copy, which shares its unchanged parts."""
    for value in VALUES:
        if repr(value) != repr(node):
            yield f"{where} = {value!r}", value
    if isinstance(node, dict):
        for key, child in node.items():
            yield f"{where}/{key} removed", {k: v for k, v in node.items() if k != key}
            yield from ((name, node | {key: new}) for name, new in edits(child, f"{where}/{key}"))
    elif isinstance(node, list) and node:
        yield f"{where} with its last twice", [*node, node[-1]]
        yield f"{where} with one more", [*node, "more"]
        for at in sorted({0, min(1, len(node) - 1), len(node) - 1}):
            before, after = node[:at], node[at + 1 :]
            yield f"{where}/{at} removed", before + after
            for name, new in edits(node[at], f"{where}/{at}"):
                yield name, [*before, new, *after]
