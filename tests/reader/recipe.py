"""Rebuilds a chunk from its recipe. It follows docs/internals/recipes.md, and shares nothing with the program."""

from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import groupby, islice
from typing import NamedTuple

GREEDY, LAZY, BACKWARD = range(3)
END_OF_BLOCK = 256

# From RFC 1951: the extra bits of each length and distance symbol, and the order of a header's own code lengths.
LENGTH_BITS = [0] * 4 + [bits for bits in range(6) for _ in range(4)]
DISTANCE_BITS = [0] * 2 + [bits for bits in range(14) for _ in range(2)]
ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15]


def require(holds, what):
    if not holds:
        raise ValueError(f"malformed recipe: {what}")


class Fields:
    def __init__(self, data):
        self.data, self.at = data, 0

    def has_more(self):
        return self.at < len(self.data)

    def take(self, count):
        require(self.at + count <= len(self.data), "it is cut off")
        self.at += count
        return self.data[self.at - count : self.at]

    def number(self, most=2**64 - 1):
        value = 0
        for shift in range(0, 64, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        require(byte < 0x80 and value <= most, "a number is too large")
        return value

    def string(self):
        return self.take(self.number())


# Bits are strings of "0" and "1", in the order in which they are written.


def bits_of(number, count):
    return format(number, f"0{count}b")[::-1] if count else ""


def bits_of_bytes(data):
    return bits_of(int.from_bytes(data, "little"), 8 * len(data))


def canonical(lengths):
    """The code of each symbol that has one."""
    codes, code, last = {}, 0, 0
    for length, symbol in sorted((length, symbol) for symbol, length in enumerate(lengths) if length):
        code <<= length - last
        codes[symbol], code, last = format(code, f"0{length}b"), code + 1, length
    return codes


def is_complete(lengths):
    return sum(1 << 15 - length for length in lengths if length) == 1 << 15


class Header:
    """The block header at the start of `bits`: its own bits, and its two codes."""

    def __init__(self, bits):
        self.source, self.bits = bits, ""
        kind = self.take(3) >> 1
        require(kind in (1, 2), "a header has no codes")
        fixed = [8] * 144 + [9] * 112 + [7] * 24 + [8] * 8, [5] * 32
        self.codes = [canonical(lengths) for lengths in (fixed if kind == 1 else self.dynamic_lengths())]

    def take(self, count):
        bits = self.source[len(self.bits) : len(self.bits) + count]
        require(len(bits) == count, "a header is cut off")
        self.bits += bits
        return int(bits[::-1], 2)

    def dynamic_lengths(self):
        literals, distances, given = self.take(5) + 257, self.take(5) + 1, self.take(4) + 4
        own = [0] * 19
        for symbol in ORDER[:given]:
            own[symbol] = self.take(3)
        require(literals <= 286 and distances <= 30 and is_complete(own), "a header's counts or own code")
        symbols, lengths = {code: symbol for symbol, code in canonical(own).items()}, []
        while len(lengths) < literals + distances:
            code = ""
            while code not in symbols:
                code += str(self.take(1))
            match symbols[code]:
                case 16:
                    require(lengths, "a header repeats nothing")
                    lengths += lengths[-1:] * (3 + self.take(2))
                case 17:
                    lengths += [0] * (3 + self.take(3))
                case 18:
                    lengths += [0] * (11 + self.take(7))
                case length:
                    lengths.append(length)
        both = lengths[:literals], lengths[literals:]
        require(len(both[1]) == distances and lengths[END_OF_BLOCK], "a header's lengths")
        require(all(is_complete(code) or sum(code) <= 1 for code in both), "a header's codes")
        return both


class Match(NamedTuple):
    length: int
    distance: int


def symbol_for(value, first, extra_bits):
    for symbol, count in enumerate(extra_bits):
        if value < first + (1 << count):
            return symbol, bits_of(value - first, count)
        first += 1 << count
    raise AssertionError(value)


def symbols_of(token):
    """For a literal or a match: each symbol's alphabet, the symbol, and its extra bits."""
    if not isinstance(token, Match):
        return [(0, token, "")]
    length, extra = (28, "") if token.length == 258 else symbol_for(token.length, 3, LENGTH_BITS)
    return [(0, 257 + length, extra), (1, *symbol_for(token.distance, 1, DISTANCE_BITS))]


class Tree(NamedTuple):
    rank: tuple[int, int]
    depths: dict[int, int]


def sink(heap, at):
    while children := [child for child in (2 * at + 2, 2 * at + 1) if child < len(heap)]:
        child = min(children, key=lambda child: heap[child].rank)
        if heap[at].rank <= heap[child].rank:
            return
        heap[at], heap[child], at = heap[child], heap[at], child


def code_lengths(symbols, longest):
    counts = sorted(Counter(symbols).items()) or [(0, 1)]
    if len(counts) == 1:
        only = counts[0][0]
        counts.append((only + 1 if only < 2 else 0, 1))
    heap = [Tree((count, 0), {symbol: 0}) for symbol, count in counts]
    for at in reversed(range(len(heap))):
        sink(heap, at)
    while len(heap) > 1:
        one, heap[0] = heap[0], heap[-1]
        heap.pop()
        sink(heap, 0)
        other = heap[0]
        rank = one.rank[0] + other.rank[0], max(one.rank[1], other.rank[1]) + 1
        heap[0] = Tree(rank, {symbol: depth + 1 for symbol, depth in (one.depths | other.depths).items()})
        sink(heap, 0)
    depths = heap[0].depths
    require(max(depths.values()) <= longest, "an implied code is too long")
    return [depths.get(symbol, 0) for symbol in range(max(depths) + 1)]


def spell(lengths):
    for length, run in groupby(lengths):
        left = len(list(run))
        if length:
            yield length, ""
            left -= 1
        while left >= 3:
            taken = min(left, 6 if length else 138)
            if length:
                yield 16, bits_of(taken - 3, 2)
            else:
                yield (17, bits_of(taken - 3, 3)) if taken <= 10 else (18, bits_of(taken - 11, 7))
            left -= taken
        yield from [(length, "")] * left


def implied_header(symbols, first_bit):
    literals, distances = (
        code_lengths((symbol for alphabet, symbol, _ in symbols if alphabet == wanted), 15) for wanted in (0, 1)
    )
    spelling = [*spell(literals), *spell(distances)]
    own = code_lengths((symbol for symbol, _ in spelling), 7) + [0] * 19
    given = [own[symbol] for symbol in ORDER]
    while len(given) > 4 and given[-1] == 0:
        given.pop()
    numbers = [(first_bit, 1), (2, 2), (len(literals) - 257, 5), (len(distances) - 1, 5), (len(given) - 4, 4)]
    numbers += [(length, 3) for length in given]
    codes = canonical(own)
    bits = [bits_of(*number) for number in numbers] + [codes[symbol] + extra for symbol, extra in spelling]
    return Header("".join(bits))


@dataclass
class Settings:
    hash: int
    strategy: int
    reach: int
    short_reach: int
    chain: int
    nice: int
    good: int
    long: int


class Finder:
    """A text, a place in it, and perhaps a kept match."""

    def __init__(self, settings):
        self.settings, self.width, self.looked_at = settings, 3 if settings.hash < 2 else 4, 0
        self.turn_to(b"", 0, 0)

    def turn_to(self, text, context, dictionary):
        self.text, self.place, self.kept, self.left_out = text, dictionary, None, set()
        self.places = defaultdict(list)
        for place in range(1, len(text) - self.width + 1):
            self.places[self.hash(place)].append(place)
        while self.settings.strategy == GREEDY and self.place < context:
            token = self.predict()
            self.pass_over(min(token.length if isinstance(token, Match) else 1, context - self.place))
        self.place = context

    def hash(self, place):
        data = self.text[place : place + self.width]
        match self.settings.hash:
            case 0:
                return (data[0] << 10 ^ data[1] << 5 ^ data[2]) % 2**15
            case 1:
                return (data[0] << 12 ^ data[1] << 6 ^ data[2]) % 2**16
            case 2:
                return int.from_bytes(data, "little") * 0x9E3779B1 % 2**32 >> 16
            case _:
                return int.from_bytes(data, "big") * 0x1E35A7BD % 2**32 >> 15

    def candidates(self, place, reach):
        """Each candidate, as the match that it gives."""
        if place + self.width > len(self.text):
            return
        alike, wanted = self.places[self.hash(place)], self.text[place : place + 258]
        wanted_number = int.from_bytes(wanted, "big")
        for index in reversed(range(bisect_left(alike, place - reach), bisect_left(alike, place))):
            if (source := alike[index]) not in self.left_out:
                self.looked_at += 1
                require(self.looked_at <= 2**30, "too many candidates")
                difference = int.from_bytes(self.text[source : source + len(wanted)], "big") ^ wanted_number
                yield Match(len(wanted) - (difference.bit_length() + 7) // 8, place - source)

    def search(self, place, beat, most):
        best, longest = None, min(258, len(self.text) - place)
        if len(self.text) - place > beat:
            for match in islice(self.candidates(place, self.settings.reach), most):
                if match.length > beat:
                    best, beat = match, match.length
                    if match.length >= min(self.settings.nice, longest):
                        break
        return best

    def fresh(self, place):
        match = self.search(place, self.width - 1, self.settings.chain)
        is_too_far = match and match.length == self.width and match.distance > self.settings.short_reach
        return None if is_too_far else match

    def predict(self):
        require(self.place < len(self.text), "a token is past the text")
        match, self.kept = self.kept or self.fresh(self.place), None
        if match and self.settings.strategy == LAZY:
            match = self.lazy(match)
        elif match and self.settings.strategy == BACKWARD:
            match = self.backward(match)
        return match or self.text[self.place]

    def lazy(self, match):
        settings = self.settings
        if match.length < settings.long:
            most = settings.chain // 4 if match.length >= settings.good else settings.chain
            self.kept = self.search(self.place + 1, match.length, most)
        return None if self.kept else match

    def backward(self, match):
        while following := self.fresh(self.place + match.length):
            start, (length, distance) = self.place + match.length, following
            while start > self.place and length < 256 and start - distance > 1:
                if self.text[start - 1] != self.text[start - 1 - distance]:
                    break
                start, length = start - 1, length + 1
            if start == self.place:
                match = Match(length, distance)
            elif start == self.place + 1:
                self.kept = Match(length, distance)
                return None
            else:
                self.kept = following
                break
        return match

    def corrected(self, corrections):
        self.kept, kind = None, corrections.number(768)
        length, way = (3 + (kind - 1) // 3, (kind - 1) % 3) if kind else (1, None)
        require(self.place + length <= len(self.text), "a token is past the text")
        if kind == 0:
            return self.text[self.place]
        number = corrections.number(32767) if way else 0
        if way == 2:
            return Match(length, number + 1)
        agreeing = (match for match in self.candidates(self.place, 32768) if match.length >= length)
        match = next(islice(agreeing, number, None), None)
        require(match, "a candidate is not there")
        return Match(length, match.distance)

    def pass_over(self, length):
        if self.settings.strategy == GREEDY and length >= self.settings.long:
            self.left_out.update(range(self.place + 1, self.place + length))
        self.place += length

    def symbols(self, count, corrections):
        """The symbols of the next `count` tokens."""
        tokens = []

        def add(token):
            tokens.append(token)
            self.pass_over(token.length if isinstance(token, Match) else 1)

        while corrections.has_more():
            for _ in range(corrections.number(count - len(tokens) - 1)):
                add(self.predict())
            add(self.corrected(corrections))
        while len(tokens) < count:
            add(self.predict())
        return [symbol for token in tokens for symbol in symbols_of(token)]

    def stored(self, count):
        require(self.place + count <= len(self.text), "stored bytes are past the text")
        self.place, self.kept = self.place + count, None
        return self.text[self.place - count : self.place]


class Output:
    def __init__(self):
        self.data, self.bits, self.codes = bytearray(), [], [{}, {}]

    def align(self):
        bits, self.bits = "".join(self.bits), []
        self.data += int(bits[::-1] or "0", 2).to_bytes((len(bits) + 7) // 8, "little")

    def write_bytes(self, data):
        self.align()
        self.data += data

    def write_header(self, header):
        self.bits.append(header.bits)
        self.codes = header.codes

    def write_symbols(self, symbols):
        for alphabet, symbol, extra in symbols:
            require(symbol in self.codes[alphabet], "a symbol has no code")
            self.bits.append(self.codes[alphabet][symbol] + extra)


def rebuild(body, plain, length):
    """The `length` bytes that `body` makes of `plain`. Raises ValueError if it is malformed."""
    require(len(plain) <= 16 << 20, "too much plain text")
    body, out, text_in_all = Fields(body), Output(), 0
    finder = Finder(Settings(*map(body.number, (3, 2, 32768, 32768, 4096, 258, 258, 259))))
    while body.has_more():
        match step := body.take(1)[0]:
            case 0:
                out.write_bytes(body.string())
            case 1:
                byte = body.take(1)[0]
                require(byte, "a step of bits has none set")
                out.bits.append(bits_of(byte, byte.bit_length())[:-1])
            case 2:
                start, context = body.number(), body.number()
                dictionary, size = body.number(context), context + body.number()
                text_in_all += size
                require(start + size <= len(plain) and text_in_all <= 32 << 20, "a text is too long")
                finder.turn_to(plain[start : start + size], context, dictionary)
            case 3:
                out.write_bytes(finder.stored(body.number()))
            case 4:
                out.codes = Header(bits_of_bytes(body.string())).codes
            case 5:
                out.write_header(Header(bits_of_bytes(body.string())))
            case 6:
                out.write_symbols(finder.symbols(body.number(65536), Fields(body.string())))
            case 7:
                out.write_symbols([(0, END_OF_BLOCK, "")])
            case 8 | 9:
                symbols = [*finder.symbols(body.number(65536), Fields(body.string())), (0, END_OF_BLOCK, "")]
                out.write_header(implied_header(symbols, step - 8))
                out.write_symbols(symbols)
            case _:
                require(False, "an unknown step")
    out.align()
    require(len(out.data) == length, "the chunk has another length")
    return bytes(out.data)
