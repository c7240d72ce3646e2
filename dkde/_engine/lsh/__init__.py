"""The paper's index: tables of p-stable hashes, one set of keys for each shell of ranks.

Points are grouped by boost into shells, each a quarter the size of the one before. There are L tables, from 8 to 60 and
growing as n^0.4. A key is up to 16 digits. A digit is the parity of ⌊a·x / width + b⌋ with Gaussian a, and each shell
has its own width. A table is a list of points in key order under CSR offsets, so a key prefix is one range and serves a
larger radius. For each shell, a query takes the longest prefix, then the fewest tables, that miss a point at the
shell's radius with probability at most ρ = εδ/8, by the exact collision probability. docs/method.md charges that to δ.
If the offsets show that the tables would list over a quarter of the points, it reads all the sketches in order instead.

A changed point goes into a log that every query reads. The log is merged into one table at a time.
"""
