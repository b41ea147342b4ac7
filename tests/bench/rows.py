"""Makes up the rows of tables, which compress about as real ones do."""

import random
import string

STATES = ["new", "paid", "packed", "shipped", "returned"]


class RowMaker:
    """Draws rows from a vocabulary of its own."""

    def __init__(self, chance: random.Random) -> None:
        self.chance = chance
        self.vocabulary = ["".join(chance.choices(string.ascii_lowercase, k=chance.randint(3, 9))) for _ in range(2000)]

    def words(self, count: int) -> str:
        return " ".join(self.chance.choices(self.vocabulary, k=count))

    def order(self, number: int) -> str:
        """A line of a database's dump."""
        customer, cents = self.chance.randrange(100_000), self.chance.randrange(100_000)
        return f"{number}\t{customer}\t{self.chance.choice(STATES)}\t{cents / 100:.2f}\t{self.words(4)}\n"

    def record(self, number: int) -> str:
        """A line of a CSV file."""
        return f"{number},{self.chance.getrandbits(64):016x},{self.chance.getrandbits(30)},{self.words(11)}\n"
