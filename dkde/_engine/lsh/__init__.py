"""The paper's index: tables of p-stable hashes, one set of keys for each shell of ranks."""
