"""The parts of ``python -m dkde``: reading users' tables, scoring them, and measuring speed."""
