"""The parts of ``python -m dkde``: its flags, the choice of columns, its outputs and its benchmark.

The command reads a file by these rules.

- Cells may be separated by commas, semicolons, tabs, bars or spaces, with decimal points or commas. The encoding is
  guessed and named. Titles above the header, comments, a line of units, `@` directives as in `.xvg`, empty lines and a
  last row of totals are skipped.
- If a smaller table stands above or below the main one, it is left out, and `--header` can choose it. An empty line or
  a change of width must set the tables apart.
- Row numbers, ids and the columns that dkde itself wrote are left out, unless `--columns` names them. So are codes with
  leading zeros and columns that are mostly empty, except under `--outliers`. Numbers that all carry a unit, such as `12
  kg`, are not read.
- In a workbook, merged cells all take the value that they show. A formula counts by its saved value, and the command
  says so if it has none.
- Where a file can be read in two ways, the command says which it took, or refuses and names the flag that settles it. A
  date that a spreadsheet has saved as an ordinary number is used as a number, with a warning if its column's name or
  order gives it away.
- Rows are written in order as UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe. A
  column that already has one of the new names gets `_before` added, or `_before_2` and so on if that is taken.
"""
