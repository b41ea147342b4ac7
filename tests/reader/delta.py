"""Applies a delta, as the section on deltas in docs/internals/format.md says."""

CORRECTED = 64


def require(condition, what):
    if not condition:
        raise ValueError(f"wrong {what}")


def has_corrections(payload):
    return payload[0] > CORRECTED


def apply(delta, base_ids, joined, length):
    """The chunk that `delta`, a cursor at the start of a payload, makes of its bases, joined."""
    first = delta.u8()
    require(first in (len(base_ids), CORRECTED + len(base_ids)), "kind of delta")
    require([delta.take(8) for _ in base_ids] == [base[:8] for base in base_ids], "bases")
    require(delta.number() == length, "length of delta")
    output = follow_steps(delta, joined, length)
    if first > CORRECTED:
        correct(type(delta)(delta.bytes()), delta, output)
    require(len(output) == length and not delta.more(), "end of delta")
    return bytes(output)


def follow_steps(steps, joined, length):
    output, offset = bytearray(), 0
    while len(output) < length:
        literal = steps.bytes()
        output += literal
        if len(output) < length:
            count = steps.number()
            offset += len(literal) + steps.signed()
            require(count >= 1 and 0 <= offset <= len(joined) - count, "copy")
            output += joined[offset : offset + count]
            offset += count
    return output


def correct(places, amounts, output):
    at, amount = 0, 0
    while places.more():
        skipped, is_repeated = divmod(places.number(), 2)
        at += skipped
        if not is_repeated:
            amount = amounts.signed()
        require(at < len(output) and -(2**31) <= amount < 2**31, "correction")
        word = output[at : at + 4]
        total = (int.from_bytes(word, "little") + amount) % 256 ** len(word)
        output[at : at + 4] = total.to_bytes(len(word), "little")
        at += 4
