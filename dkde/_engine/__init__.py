"""Arrays in, arrays out: all the compiled code.

Each entry below gives a name from the paper that docs/method.md cites, its place in the code, and how the code differs.
Paths are under `dkde/`. S is a query's weighted sum of kernel values, and W is the total weight.

- Initialize: `DynamicKDE(...)`, `_core/planner.py`. `auto` builds when queries first need it, so that it builds only
  what is used.
- Update: `update`, `_engine/*/update.py`. Adds `insert` and `delete`.
- Query: `query`, `_engine/sampling/search.py`. One sum at one threshold replaces the K₁ repetitions. The paper draws
  each sample afresh. Here one rank for each point nests the samples, so each point is stored once.
- LSH.Initialize, ChooseHashFunc: `new_tables` in `_engine/lsh/build.py`. p-stable hashes, which cost one dot product
  each and have a closed-form collision probability.
- ConstructHashTable: `fill` in `_engine/lsh/build.py`. Sorted lists with CSR offsets in place of trees in buckets, to
  keep arrays flat.
- LSH.Recover: `_engine/lsh/recover.py`, `_engine/cells/recover.py`. Candidates are filtered by sketch before a row is
  read. `cells` is not in the paper.
- UpdateHashTable: `refresh` in `_engine/lsh/update.py`. A log and staged merges, since a sorted list has no cheap
  insert.
- f, wᵢ: `Kernel`, `Search.terms`. Any falling radial kernel, with weights, as logarithms.
- f*_KDE: What `query` estimates.
- f_KDE: `Search.levels`, `Rule.quota`. The paper's caller must know each density within a factor of 4. The stopping
  rule finds it.
- K₁: `Settings.quota`. Explicit constants. The paper's K₁ is O(ε⁻²·log n), and each repetition has at least 100·log n
  tables for each level. Even with a constant of 1, that is over a million tables at n = 10⁶ and ε = 0.1.
- R, L_r: `Explanation.level_counts`. Level r is (2⁻ʳ, 2⁻ʳ⁺¹], as in the paper's definition of z_r, and R is
  ⌈log₂(1/f_KDE)⌉, as in its pseudocode. Rates here are continuous in wᵢ.
- p_sampling, pᵢ, P_r, P̃_a: `boost_of` in `_engine/sampling/ranks.py`. The sample at rate p is the points with u ≤ p.
- z_r: `squared_reach`, `sketch_limit`.
- H_{a,r}: `Tables`, one range of keys for each shell. One set of tables serves every density, through key prefixes.
- p_near, p_far, c_{i,r}: `digit_collision`. The exact probability, in place of a bound. The paper's collision lemma has
  c², as Andoni–Indyk hashing gives. Its definition of the cost has c.
- k_r, K_{2,r}: `choose_probe`. Chosen for each query, from a miss probability that is charged to δ.
- T_a: `estimate` in `_engine/sampling/lists.py`. The paper's proof takes a median of means of the T_a; only its
  pseudocode takes the median of the T_a themselves. Here a Chernoff bound on one sum needs no median. Each T_a
  estimates S, so the answer is divided by W.
- cost(f): `Explanation.points_touched`. Counted, not bounded.
- The ε₀-net and the L copies: `_core/median.py`. The net is scaled by the bandwidth and `min_density`, because data is
  not in the unit ball.

Any edit under this folder compiles everything again. Avoid `:=` in routines, which Numba can miscompile. A product with
a small matrix goes through `_options/matrices.py` if routines follow it, because BLAS's spinning threads would halve
their speed.
"""
