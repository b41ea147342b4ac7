"""Follows the pinned recipes with the second reader."""

import gzip
import hashlib
import unittest
from pathlib import Path

from recipe import rebuild

VECTORS = Path(__file__).resolve().parent / "vectors"


def vectors(file):
    lines = (VECTORS / file).read_text().splitlines()
    return [line.split() for line in lines if not line.startswith("#")]


class Recipes(unittest.TestCase):
    def setUp(self):
        self.plain = gzip.decompress((VECTORS / "plain.gz").read_bytes())

    def test_each_recipe_gives_its_chunk(self):
        recipes = vectors("recipes.txt")
        self.assertTrue(recipes)
        for name, length, digest, body in recipes:
            with self.subTest(name):
                chunk = rebuild(bytes.fromhex(body), self.plain, int(length))
                self.assertEqual(hashlib.sha256(chunk).hexdigest(), digest)

    def test_malformed_recipes_are_refused(self):
        recipes = vectors("malformed.txt")
        self.assertTrue(recipes)
        for name, length, body in recipes:
            with self.subTest(name), self.assertRaises(ValueError):
                rebuild(bytes.fromhex(body), self.plain, int(length))
